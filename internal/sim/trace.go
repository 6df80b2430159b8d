package sim

import (
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"hopcache/internal/textfile"
)

// trace is a recorded list of requests.
type trace struct {
	requests []traceRequest // in time order, from 0
	sizes    []int64        // by object
}

type traceRequest struct {
	at     time.Duration
	object int
	client int // -1 if the trace names none
}

const traceHeader = "seconds,object_id,bytes"

// parseTrace reads CSV with the columns of traceHeader and an optional client,
// in any order, separated by commas, semicolons or tabs.
func parseTrace(name, text string) (*trace, error) {
	lines := strings.SplitAfter(text, "\n")
	// A spreadsheet may put a title above the header.
	top := slices.IndexFunc(lines, func(line string) bool { return strings.Contains(columnName(line), "object_id") })
	if top < 0 {
		return nil, fmt.Errorf("%s: no header; start the trace with the line %s", name, traceHeader)
	}
	r := csv.NewReader(strings.NewReader(strings.Join(lines[top:], "")))
	r.FieldsPerRecord, r.LazyQuotes = -1, true
	if i := strings.IndexAny(lines[top], ",;\t|"); i >= 0 {
		r.Comma = rune(lines[top][i])
	}
	b := traceBuilder{objects: map[string]int{}, clients: map[string]int{}}
	for {
		row, err := r.Read()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		if err := b.add(row); err != nil {
			line, _ := r.FieldPos(0)
			return nil, fmt.Errorf("%s:%d: %w", name, top+line, err)
		}
	}
	if len(b.requests) == 0 {
		return nil, fmt.Errorf("%s: the trace has no requests", name)
	}
	slices.SortStableFunc(b.requests, func(a, b traceRequest) int { return cmp.Compare(a.at, b.at) })
	start := b.requests[0].at
	for i := range b.requests {
		b.requests[i].at -= start
	}
	return &b.trace, nil
}

func columnName(s string) string {
	return strings.NewReplacer(" ", "_", "-", "_").Replace(strings.ToLower(textfile.Trim(s)))
}

type traceBuilder struct {
	trace
	columns          []string
	objects, clients map[string]int
}

func (b *traceBuilder) add(row []string) error {
	if b.columns == nil {
		for _, cell := range row {
			b.columns = append(b.columns, columnName(cell))
		}
		for name := range strings.SplitSeq(traceHeader, ",") {
			if !slices.Contains(b.columns, name) {
				return fmt.Errorf("the header has no column %s; it needs %s", name, traceHeader)
			}
		}
		return nil
	}
	if textfile.Trim(strings.Join(row, "")) == "" {
		return nil
	}
	if len(row) > len(b.columns) && textfile.Trim(strings.Join(row[len(b.columns):], "")) != "" {
		return errors.New("more values than the header has columns; write numbers with no comma in them")
	}
	cell := func(name string) string {
		if i := slices.Index(b.columns, name); i >= 0 && i < len(row) {
			return textfile.Trim(row[i])
		}
		return ""
	}
	at, err := strconv.ParseFloat(cell("seconds"), 64)
	if err != nil || math.IsNaN(at) || at < 0 || at > 9e9 {
		return fmt.Errorf("seconds is %q; write a number such as 12 or 12.5", cell("seconds"))
	}
	size, err := strconv.ParseInt(cell("bytes"), 10, 64)
	if err != nil || size < 0 || size > 1e10 {
		return fmt.Errorf("bytes is %q; write a whole number up to 10 GB, such as 20480", cell("bytes"))
	}
	if cell("object_id") == "" {
		return errors.New("object_id is empty")
	}
	r := traceRequest{at: seconds(at), object: number(b.objects, cell("object_id")), client: -1}
	if client := cell("client"); client != "" {
		r.client = number(b.clients, client)
	}
	if r.object == len(b.sizes) {
		b.sizes = append(b.sizes, 1)
	}
	// A log shows cut transfers too, so an object's largest size is its true one.
	b.sizes[r.object] = max(b.sizes[r.object], size)
	b.requests = append(b.requests, r)
	return nil
}

// number gives each name the next free number.
func number(numbers map[string]int, name string) int {
	if _, known := numbers[name]; !known {
		numbers[name] = len(numbers)
	}
	return numbers[name]
}
