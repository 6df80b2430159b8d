package config

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base32"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"strings"

	"hopcache/internal/textfile"
)

const hidden = "(hidden)"

// Secret is a string that stays out of logs and errors, however it is printed.
type Secret string

// Format implements [fmt.Formatter].
func (Secret) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, hidden) }

// MarshalText hides the secret from JSON.
func (Secret) MarshalText() ([]byte, error) { return []byte(hidden), nil }

// Key is a group key. Only [Key.Reveal] prints it.
type Key [32]byte

// Format implements [fmt.Formatter].
func (Key) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, hidden) }

// MarshalText hides the key from JSON.
func (Key) MarshalText() ([]byte, error) { return []byte(hidden), nil }

// A key's text is base32 of the key and three check bytes. Keys get typed on
// tablets, and without the check a slip would only show as a missing neighbour.
const (
	checkSize  = 3
	keyLetters = (len(Key{}) + checkSize) * 8 / 5
)

// lookAlikes maps the digits that base32 lacks to the letters they resemble.
var lookAlikes = strings.NewReplacer("0", "O", "1", "L", "8", "B", "-", "")

// NewKey returns a random key.
func NewKey() Key {
	var k Key
	_, _ = rand.Read(k[:]) // documented never to fail
	return k
}

// Reveal returns the key as [ParseKey] reads it.
func (k Key) Reveal() string {
	return strings.ToLower(base32.StdEncoding.EncodeToString(append(k[:], k.check()...)))
}

func (k Key) check() []byte {
	sum := sha256.Sum256(append([]byte("hopcache key check"), k[:]...))
	return sum[:checkSize]
}

// ParseKey reads a key as it is pasted or typed: in either case, with stray
// spaces, line breaks, dashes or quotes. It also takes 32 bytes in hex or
// base64, as other tools make them. Errors never quote the text.
func ParseKey(text string) (Key, error) {
	text = strings.Map(func(r rune) rune {
		if textfile.Blank(r) || strings.ContainsRune("\"'`“”‘’", r) {
			return -1
		}
		return r
	}, text)
	for _, decode := range []func(string) ([]byte, error){
		hex.DecodeString, base64.StdEncoding.DecodeString, base64.URLEncoding.DecodeString,
		base64.RawStdEncoding.DecodeString, base64.RawURLEncoding.DecodeString,
	} {
		if raw, err := decode(text); err == nil && len(raw) == len(Key{}) {
			return Key(raw), nil
		}
	}
	const remedy = "copy all of it from `hopcache key` on a device of the group, or make a new one with `hopcache keygen`"
	text = lookAlikes.Replace(strings.ToUpper(text))
	if n := len([]rune(text)); n != keyLetters {
		return Key{}, fmt.Errorf("a group key has %d characters, and this has %d; %s", keyLetters, n, remedy)
	}
	raw, err := base32.StdEncoding.DecodeString(text)
	if err != nil || len(raw) != len(Key{})+checkSize || !bytes.Equal(Key(raw).check(), raw[len(Key{}):]) {
		return Key{}, errors.New("the group key has a mistyped character; " + remedy)
	}
	return Key(raw), nil
}
