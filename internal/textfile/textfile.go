// Package textfile reads text files as people type and save them: with a
// byte-order mark, in UTF-16 or UTF-32, and with any kind of line ending.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	utf16 "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// maxSize is far above any typed file, and stops a video given by mistake.
const maxSize = 64 << 20

// Read returns the file as UTF-8 with "\n" line endings. Errors name the file.
//
// A legacy code page cannot be told from its bytes, so each run of bytes that
// is not UTF-8 becomes U+FFFD. That is harmless in a comment; check anything
// that matters with [CheckEncoding].
func Read(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", describe(path, err)
	}
	defer f.Close()
	return ReadFrom(path, f)
}

// ReadFrom is [Read] for an open file or a pipe, called name in errors.
func ReadFrom(name string, r io.Reader) (string, error) {
	data, err := io.ReadAll(io.LimitReader(r, maxSize+1))
	if err != nil {
		return "", describe(name, err)
	}
	if len(data) > maxSize {
		return "", fmt.Errorf("%s: larger than %d MiB, which is too much for a text file; check the name", name, maxSize>>20)
	}
	text, err := decode(data)
	if err != nil {
		return "", describe(name, err)
	}
	return text, nil
}

// CheckEncoding reports whether s, a part of what [Read] returned, lost a
// character because the file was saved in a legacy code page.
func CheckEncoding(s string) error {
	if strings.ContainsRune(s, utf8.RuneError) {
		return errors.New("has a character that is not UTF-8; save the file again with the encoding UTF-8")
	}
	return nil
}

// Blank reports whether r is white space or one of the invisible characters
// that come along with text copied from a page or a chat.
func Blank(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) }

// Trim removes [Blank] characters from both ends.
func Trim(s string) string { return strings.TrimFunc(s, Blank) }

func describe(name string, err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return fmt.Errorf("%s: %w", name, err)
}

var lineEndings = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

func decode(data []byte) (string, error) {
	if enc := wideEncoding(data); enc != nil {
		var err error
		if data, err = enc.NewDecoder().Bytes(data); err != nil {
			return "", err
		}
	}
	// DOS tools end a file with Ctrl-Z, and some pad it with zeros.
	data = bytes.TrimRight(data, "\x1a\x00")
	switch {
	case bytes.HasPrefix(data, []byte(`{\rtf`)):
		return "", errors.New("this is a Rich Text file; save it as plain text")
	case bytes.HasPrefix(data, []byte("PK\x03\x04")):
		return "", errors.New("this is an office document or an archive; save it as plain text")
	case bytes.IndexByte(data, 0) >= 0:
		return "", errors.New("this is not a text file; save it as plain text with the encoding UTF-8")
	}
	text := lineEndings.Replace(strings.ToValidUTF8(string(data), "\uFFFD"))
	// Joined files have a byte-order mark at the start of each part.
	return strings.ReplaceAll(strings.TrimLeft(text, "\uFEFF"), "\n\uFEFF", "\n"), nil
}

// wideEncoding recognises UTF-16 and UTF-32 by the byte-order mark, and UTF-16
// without one by the zero bytes beside its ASCII characters.
func wideEncoding(data []byte) encoding.Encoding {
	var zeros [2]int
	head := data[:min(len(data), 512)]
	for i, b := range head {
		if b == 0 {
			zeros[i%2]++
		}
	}
	mostly := func(a, b int) bool { return a > len(head)/4 && b <= a/8 }
	switch {
	case bytes.HasPrefix(data, []byte{0xff, 0xfe, 0, 0}):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case bytes.HasPrefix(data, []byte{0, 0, 0xfe, 0xff}):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case bytes.HasPrefix(data, []byte{0xff, 0xfe}), mostly(zeros[1], zeros[0]):
		return utf16.UTF16(utf16.LittleEndian, utf16.IgnoreBOM)
	case bytes.HasPrefix(data, []byte{0xfe, 0xff}), mostly(zeros[0], zeros[1]):
		return utf16.UTF16(utf16.BigEndian, utf16.IgnoreBOM)
	}
	return nil
}
