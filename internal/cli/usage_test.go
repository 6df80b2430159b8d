package cli

import (
	"strings"
	"testing"

	"hopcache/internal/config"
)

func TestSlipsAreExplained(t *testing.T) {
	key := config.NewKey().Reveal()
	for line, want := range map[string]string{
		"stauts":                       "did you mean `hopcache status`?",
		"start":                        "did you mean `hopcache serve`?",
		"pin http://a.test/":           "did you mean `hopcache prefetch`?",
		"frobnicate":                   "use one of serve, demo",
		"config chek":                  "did you mean `hopcache config check`?",
		"completion cmd":               "use one of bash",
		"http://a.test/":               "a URL needs a command",
		"serve my.toml":                "--config my.toml",
		"--set cache.max_size = 2GiB":  "no space around the =",
		"serve --name Hall 3":          "needs quotes",
		key:                            config.KeyVariable,
		"-listen 3129":                 "did you mean --listen?",
		"--port 3129":                  "did you mean --listen?",
		"status --datadir=x":           "did you mean --data-dir?",
		"--zone-radius=3":              "--set peer.zone_radius=VALUE",
		"--data-dir=":                  "give it a value",
		"prefetch":                     "name a site's URL",
		"prefetch --depth all a.test":  "--depth needs a whole number",
		"prefetch --max-bytes x a.txt": "not a size",
		"unpin":                        "as it was pinned",
	} {
		var out strings.Builder
		root := newRootCommand()
		root.SetOut(&out)
		root.SetErr(&out)
		root.SetArgs(strings.Fields(line))
		status := execute(t.Context(), root)
		if first, _, _ := strings.Cut(out.String(), "\n"); status != exitUsage || !strings.Contains(first, want) || strings.Contains(out.String(), key) {
			t.Errorf("hopcache %s: status %d and %q, want %q", line, status, out.String(), want)
		}
	}
}
