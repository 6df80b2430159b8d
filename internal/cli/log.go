package cli

import (
	"io"
	stdlog "log"
	"os"
	"runtime"
	"strings"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/term"

	"hopcache/internal/config"
)

func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// newLogger returns a log that is readable on a terminal and JSON elsewhere.
func newLogger(w io.Writer, cfg config.Log) (log zerolog.Logger, readable bool) {
	terminal := isTerminal(w)
	if readable = cfg.Format == "text" || cfg.Format == "auto" && terminal; readable {
		w = zerolog.ConsoleWriter{
			Out: w, TimeFormat: time.TimeOnly, FormatPrepare: escapeEvent,
			NoColor: !terminal || os.Getenv("TERM") == "dumb" || runtime.GOOS == "windows",
		}
	}
	level, _ := zerolog.ParseLevel(cfg.Level) // the settings have checked it
	return zerolog.New(zerolog.SyncWriter(w)).Level(level).With().Timestamp().Logger(), readable
}

// escapeEvent makes an event safe for a terminal. The console writer quotes a
// string field that needs it, but prints the message and nested values raw.
func escapeEvent(event map[string]any) error {
	for name, value := range event {
		if _, isString := value.(string); !isString || name == zerolog.MessageFieldName {
			event[name] = escapeValue(value)
		}
	}
	return nil
}

func escapeValue(value any) any {
	switch v := value.(type) {
	case string:
		return printable(v)
	case []any:
		for i := range v {
			v[i] = escapeValue(v[i])
		}
	case map[string]any:
		for name := range v {
			v[name] = escapeValue(v[name])
		}
	}
	return value
}

// captureStandardLog takes over the standard log, on which zeroconf and
// net/http report things that they have already dealt with.
func captureStandardLog(log zerolog.Logger) {
	stdlog.SetFlags(0)
	stdlog.SetOutput(libraryLog{log})
}

type libraryLog struct{ log zerolog.Logger }

func (l libraryLog) Write(p []byte) (int, error) {
	level, line := zerolog.DebugLevel, strings.TrimSpace(string(p))
	if strings.Contains(line, "panic") {
		level = zerolog.ErrorLevel
	}
	l.log.WithLevel(level).Msg(line)
	return len(p), nil
}
