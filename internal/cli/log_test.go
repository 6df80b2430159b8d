package cli

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"

	"hopcache/internal/config"
)

func TestLogCannotSteerATerminal(t *testing.T) {
	const hostile = "a\x1b[2J\nb\u202e"
	for _, format := range []string{"text", "auto"} {
		var out strings.Builder
		log, _ := newLogger(&out, config.Log{Level: "info", Format: format})
		log.Debug().Msg("below the level")
		log.Info().Str("peer", hostile).Strs("urls", []string{hostile}).Err(errors.New(hostile)).Msg(hostile)
		line := strings.TrimSuffix(out.String(), "\n")
		if isJSON := json.Valid([]byte(line)); isJSON != (format == "auto") || strings.ContainsAny(line, "\x1b\n") || !isJSON && strings.Contains(line, "\u202e") {
			t.Errorf("as %s, the log is %q", format, line)
		}
	}
}
