package prefetch

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"hopcache/internal/textfile"
)

var (
	urlStart = regexp.MustCompile(`(?i)https?://`)
	// otherURL is an address that was meant to be fetched and cannot be as it stands.
	otherURL = regexp.MustCompile(`(?i)^(?:[a-z]+:/|/|www\.|localhost\b|\[?[0-9a-f]*:[0-9a-f:]+\]|(?:[\pL\d-]+\.)+\pL{2,}(?:$|[:/?])|\d+\.\d+\.\d+\.\d+)`)
	// listMark is a bullet or a number before an item.
	listMark     = regexp.MustCompile(`^(?:[-*•–]|\d+[.)])\s+`)
	markdownLink = regexp.MustCompile(`\[[^\]]*\]\((\S+)\)`)
	trailingNote = regexp.MustCompile(`\s(?:#|//).*`)
	opensCell    = regexp.MustCompile(`(?:^|[,;\t])"(?:[^"]|"")*$`)
	closesCell   = regexp.MustCompile(`^(?:[^"]|"")*"(?:$|[,;\t])`)
	nextURL      = regexp.MustCompile(`(?i)[\s,;]\s*(https?://)`)
)

// ParseList reads the URLs in text, the content of the file called name: one
// or more on a line, or in a column of a spreadsheet's export. It passes over
// comments, and returns the other lines without a URL, such as headings, as
// notes. A line with something that only resembles a URL is an error, since
// leaving it out would make a hole in the site that nobody sees until too late.
func ParseList(name, text string) (urls, notes []string, err error) {
	var problems []error
	seen := map[string]bool{}
	lines := joinCells(strings.Split(text, "\n"))
	separator := columnSeparator(lines)
	for i, line := range lines {
		line = textfile.Trim(line)
		if strings.Trim(line, `,;"`) == "" || line[0] == '#' || strings.HasPrefix(line, "// ") || strings.HasPrefix(line, "sep=") {
			continue
		}
		found, err := parseLine(line, separator)
		switch {
		case err != nil && len(problems) < 10:
			problems = append(problems, fmt.Errorf("%s:%d: %w", name, i+1, err))
		case err == nil && len(found) == 0:
			notes = append(notes, fmt.Sprintf("%s:%d: no URL on this line", name, i+1))
		}
		for _, u := range found {
			if !seen[u] {
				seen[u], urls = true, append(urls, u)
			}
		}
	}
	switch {
	case len(problems) > 0:
		return nil, nil, errors.Join(problems...)
	case len(urls) == 0:
		return nil, nil, fmt.Errorf("%s: there is no URL in it; write one on each line, like https://guide.example/", name)
	case len(urls) > maxFiles:
		return nil, nil, fmt.Errorf("%s: it has %d URLs, and a list takes at most %d; split it", name, len(urls), maxFiles)
	}
	return urls, notes, nil
}

// joinCells mends the rows that a line break in a quoted cell has split. The
// lines that it takes up are left empty, so that the rest keep their numbers.
func joinCells(lines []string) []string {
	open := -1
	for i, line := range lines {
		switch {
		case strings.Count(line, `"`)%2 == 0:
		case open >= 0 && closesCell.MatchString(line):
			lines[open] = strings.Join(lines[open:i+1], " ")
			clear(lines[open+1 : i+1])
			open = -1
		case line[0] != '#' && opensCell.MatchString(line):
			open = i
		}
	}
	return lines
}

// columnSeparator tells a table from a plain list, whose URLs may themselves
// hold commas and semicolons: in a table every row has the separator, and it
// has a heading or a row that does not start with its URL, or ends with one.
func columnSeparator(lines []string) string {
	for _, separator := range []string{";", ","} {
		everyRow, evidence := true, false
		for _, line := range lines {
			if line = textfile.Trim(line); line == "" || line[0] == '#' {
				continue
			}
			at, has := urlStart.FindStringIndex(line), strings.Contains(line, separator)
			everyRow = everyRow && (has || at == nil)
			evidence = evidence || has && (at == nil || strings.Contains(line[:at[0]], separator) ||
				strings.HasSuffix(line, separator) || strings.Contains(line, separator+" ") || strings.Contains(line, `"`+separator))
		}
		if everyRow && evidence {
			return separator
		}
	}
	return ""
}

func parseLine(line, separator string) ([]string, error) {
	line = markdownLink.ReplaceAllString(listMark.ReplaceAllString(line, ""), "$1")
	var urls []string
	var doubtful string
	for _, cell := range cells(line, separator) {
		if cell[0] == '#' && urls != nil {
			break
		}
		cell = trailingNote.ReplaceAllString(cell, "") // cell by cell: "Room #3" may head a row
		at := urlStart.FindStringIndex(cell)
		if at == nil {
			if doubtful == "" && otherURL.MatchString(cell) {
				doubtful = cell
			}
			continue
		}
		for text := range strings.SplitSeq(nextURL.ReplaceAllString(cell[at[0]:], "\n$1"), "\n") {
			u, err := parseListed(strings.TrimRightFunc(text, func(r rune) bool { return textfile.Blank(r) || strings.ContainsRune(`,;>"”’`, r) }))
			if err != nil {
				return nil, err
			}
			urls = append(urls, u)
		}
	}
	if len(urls) == 0 && doubtful != "" {
		_, err := cleanURL(doubtful)
		return nil, err
	}
	return urls, nil
}

func parseListed(text string) (string, error) {
	if err := textfile.CheckEncoding(text); err != nil {
		return "", fmt.Errorf("the URL %w", err)
	}
	// "…/floor plan.pdf" is one URL, and "…/plan.pdf Floor plan" has a title.
	if first, rest, spaced := strings.Cut(strings.Join(strings.FieldsFunc(text, textfile.Blank), " "), " "); spaced {
		switch {
		case endsLikeURL.MatchString(first):
			text = first
		case !endsLikeURL.MatchString(rest):
			return "", errors.New("the URL has a space, which is ambiguous; write a space in a URL as %20, and put # before a remark")
		}
	}
	return cleanURL(text)
}

var endsLikeURL = regexp.MustCompile(`(?:/|\.[A-Za-z][A-Za-z0-9]{1,4})$`)

// cells splits a row at tabs and the separator, outside double quotes,
// and takes the quotes off.
func cells(row, separator string) []string {
	quoted := false
	all := strings.FieldsFunc(row, func(r rune) bool {
		quoted = quoted != (r == '"')
		return !quoted && (r == '\t' || string(r) == separator)
	})
	for i, cell := range all {
		cell = textfile.Trim(cell)
		for _, pair := range []string{`""`, `''`, "“”", "‘’", "<>", "``"} {
			marks := []rune(pair)
			if inner, ok := strings.CutPrefix(strings.TrimRight(cell, ",;"), string(marks[0])); ok {
				cell = textfile.Trim(strings.TrimSuffix(inner, string(marks[1])))
			}
		}
		all[i] = cell
	}
	return slices.DeleteFunc(all, func(cell string) bool { return cell == "" })
}
