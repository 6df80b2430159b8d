package config

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode/utf16"
)

const exampleFile = "../../config.example.toml"

func loadText(t *testing.T, text string, set ...string) (*Config, error) {
	t.Helper()
	src := Sources{File: filepath.Join(t.TempDir(), "config.toml")}
	if err := os.WriteFile(src.File, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, assignment := range set {
		src.Flags = append(src.Flags, Flag{"--set", assignment})
	}
	return Load(src)
}

func mustLoad(t *testing.T, text string, set ...string) *Config {
	t.Helper()
	cfg, err := loadText(t, text, set...)
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

func readFile(t testing.TB, name string) string {
	t.Helper()
	data, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// values drops what depends on where the settings were read from.
func values(c *Config) Config {
	v := *c
	v.File, v.origins, v.emptyFile = "", nil, false
	return v
}

func TestExampleHasEverySettingAtItsDefault(t *testing.T) {
	example := readFile(t, exampleFile)
	cfg := mustLoad(t, example)
	if got, want := values(cfg), values(Default()); !reflect.DeepEqual(got, want) {
		t.Errorf("the example gives\n%+v\nand the defaults are\n%+v", got, want)
	}
	// The tables are in comments, since one that is present has an effect.
	tables := regexp.MustCompile(`(?m)^# (\[\[.*|[a-z_]+ = .*)$`).ReplaceAllString(example, "$1")
	cfg = mustLoad(t, tables)
	for _, s := range cfg.settings() {
		if !cfg.Given(s.name) {
			t.Errorf("the example lacks %s", s.name)
		}
	}
	for _, s := range append(new(Rule).settings(), new(Front).settings()...) {
		if !strings.Contains(example, "\n# "+s.name+" = ") {
			t.Errorf("the example's tables lack %s", s.name)
		}
	}
}

func TestManualNamesEverySetting(t *testing.T) {
	manual := readFile(t, "../../docs/configuration.md")
	for _, s := range Default().settings() {
		if !strings.Contains(manual, "`"+s.name+"`") {
			t.Errorf("docs/configuration.md lacks %s", s.name)
		}
	}
}

func TestExamplesInTheManualsLoad(t *testing.T) {
	manuals := readFile(t, "../../docs/configuration.md") + readFile(t, "../../docs/prefetch.md") + readFile(t, "../../docs/http.md")
	examples := regexp.MustCompile("(?s)```toml\n(.*?)```").FindAllStringSubmatch(manuals, -1)
	if len(examples) == 0 {
		t.Fatal("no example was found")
	}
	for _, example := range examples {
		mustLoad(t, example[1])
	}
}

func TestFlagsBeatEnvironmentBeatsFile(t *testing.T) {
	inFile, inEnvironment, inFlag := NewKey(), NewKey(), NewKey()
	src := Sources{File: mustLoad(t, "[peer]\ngroup_key = '"+inFile.Reveal()+"'").File}
	for _, step := range []struct {
		change func()
		want   Key
	}{
		{func() { src.GroupKey = " " }, inFile},
		{func() { src.GroupKey = inEnvironment.Reveal() }, inEnvironment},
		{func() { src.Flags = []Flag{{"--set", "peer.group_key=" + inFlag.Reveal()}} }, inFlag},
	} {
		step.change()
		if cfg, err := Load(src); err != nil || *cfg.Peer.GroupKey != step.want {
			t.Errorf("with %d flags and %d bytes in the environment: wrong key, or %v", len(src.Flags), len(src.GroupKey), err)
		}
	}
}

func TestDefaultFileIsFound(t *testing.T) {
	for _, variable := range []string{"XDG_CONFIG_HOME", "HOME", "AppData"} {
		t.Setenv(variable, t.TempDir())
	}
	name := DefaultFiles()[0]
	if err := os.MkdirAll(filepath.Dir(name), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(name, []byte("node.data_dir = 'data'"), 0o600); err != nil {
		t.Fatal(err)
	}
	cfg, err := Load(Sources{})
	if err != nil || cfg.Node.DataDir != filepath.Join(filepath.Dir(name), "data") {
		t.Fatalf("got %+v, %v; want the data directory beside %s", cfg, err, name)
	}
	if _, err := Load(Sources{File: name + ".absent"}); err == nil {
		t.Error("a named file that is absent was passed over")
	}
}

func TestValuesAsPeopleWriteThem(t *testing.T) {
	for assignment, want := range map[string]string{
		"cache.max_size=512KiB":                                `"512KiB"`,
		"cache.max_size=2 GB":                                  `"2GB"`,
		"cache.max_size=1.5gib":                                `"1536MiB"`,
		"cache.max_size=1048577":                               `1048577`,
		"energy.small_update=0":                                `0`,
		"cache.max_stale=1 week":                               `"7d"`,
		"cache.max_stale=1d 12h":                               `"36h"`,
		"cache.max_stale=0":                                    `"0"`,
		"energy.reserve=35%":                                   `0.35`,
		"energy.battery_level=0":                               `0`,
		"energy.send=2,500":                                    `[2, 500]`,
		"uplink.mode=OFF":                                      `"off"`,
		"peer.mdns=no":                                         `false`,
		"peer.position=[3, -4.5]":                              `[3, -4.5]`,
		"proxy.listen=8080":                                    `"127.0.0.1:8080"`,
		"proxy.listen=[::1]:3128":                              `"[::1]:3128"`,
		"proxy.listen=:3128":                                   `":3128"`,
		"proxy.listen=http://localhost:1/":                     `"localhost:1"`,
		"proxy.allow=10.0.0.7/8, ::1":                          `["10.0.0.0/8", "::1/128"]`,
		`peer.static=["a.lan:9", "fe80::1%wlan0"]`:             `["a.lan:9", "fe80::1%wlan0"]`,
		"peer.static=[::1]:9,[::2]:9":                          `["[::1]:9", "[::2]:9"]`,
		"peer.addresses=10.0.0.7/8":                            `["10.0.0.7/8"]`,
		"uplink.dns=10.0.0.1,":                                 `["10.0.0.1:53"]`,
		"uplink.parent=u:p@squid:3128":                         `"http://u:xxxxx@squid:3128"`,
		"https.intercept=https://Guide.Example/,*.bücher.test": `["guide.example", "*.xn--bcher-kva.test"]`,
		"prefetch.pin=http://a.test/x,y,HTTP://B.test#top":     `["http://a.test/x,y", "http://b.test/"]`,
		`cache.rules=[{match="*", min_ttl="1h"}]`:              `[{match = "*", min_ttl = "1h"}]`,
		`proxy.fronts={listen=8080, origin="https://a.test/"}`: `[{listen = "127.0.0.1:8080", origin = "https://a.test"}]`,
	} {
		cfg, err := loadText(t, "", assignment)
		if err != nil {
			t.Errorf("%s: %v", assignment, err)
		} else if got := cfg.Changes()[0].Value; got != want {
			t.Errorf("%s gives %s, want %s", assignment, got, want)
		}
	}
}

func TestFaultsNameTheLineAndTheRemedy(t *testing.T) {
	for _, c := range []struct {
		text string
		line int
		want string
	}{
		{"[cache]\n\nmax_szie = '1GiB'", 3, "did you mean cache.max_size?"},
		{"[cache]\nlisten = ':1'", 2, "did you mean proxy.listen? It goes under [proxy]"},
		{"max_size = '1GiB'", 1, "It goes under [cache]"},
		{"[peer]\nkey = 'x'", 2, "did you mean peer.group_key?"},
		{"[log]\ncolour = true", 2, "[log] has level, format"},
		{"# c\n[cahce]\nmax_size = '1GiB'\nmemory_size = 0", 2, "did you mean [cache]?"},
		{"[[cache]]", 1, "single brackets"},
		{"[cache]\nmax_size = 1GiB\n", 2, "put it in quotes"},
		{"[cache]\nmax_size = 'lots'", 2, `like "512MiB"`},
		{"[cache]\nmax_size = '1,5 GB'", 2, "ambiguous"},
		{"[cache]\nmax_size = 500", 2, "give a unit"},
		{"[energy]\nsmall_update = 20", 2, "give a unit"},
		{"[cache]\nmax_size = '-1GiB'", 2, "not a size"},
		{"[cache]\nmax_size = '99999999999EB'", 2, "not a size"},
		{"[cache]\nmax_size =\n", 2, "has no value"},
		{"[cache]\nmax_stale = 3600", 2, "a number and a unit"},
		{"[cache]\nmax_stale = '9999999d'", 2, "too long"},
		{"[cache]\nmax_size = '1GiB'\n[log]\n[cache]\nmax_size = '2GiB'", 5, "already set on line 2"},
		{"[uplink]\nmode = 'of'", 2, "did you mean"},
		{"[uplink]\nmode = true", 2, "one of auto, on, off"},
		{"[uplink]\nmode = ['on']", 2, "remove the brackets"},
		{"[energy]\nreserve = 20", 2, "0.2 for 20%"},
		{"[energy]\nreserve = nan", 2, "from 0 to 1"},
		{"[energy]\nreserve = 0,2", 2, "with a point"},
		{"[peer]\nzone_radius = 0", 2, "from 1 to"},
		{"[peer]\nscheme = 'adaptve'", 2, `did you mean "adaptive"?`},
		{"[proxy]\nallow = [\n '10.0.0.0/8',\n '10.0.0.300',\n]", 4, "not an IP address"},
		{"[proxy]\nallow = ['10.0.0.0/8'\n", 2, "write it like allow"},
		{"[proxy]\nlisten = 'localhost'", 2, "an address and a port"},
		{"[node]\ndata_dir = \"C:\\Users\\me\"", 2, "single quotes"},
		{"[node]\ndata_dir = \"C:\\temp\\new\"", 2, "single quotes"},
		{"[node]\nname = 'Caf\xe9'", 2, "encoding UTF-8"},
		{"[node]\nname: hall", 2, `name = "value"`},
		{"; old\n", 1, "must start with #"},
		{"[prefetch]\npin = ['guide.example']", 2, "start it with http://"},
		{"[cache.rules]\nmatch = '*'", 1, "double brackets"},
		{"[[cache.rules]]\nmatch = '*'\n[[cache.rules]]\nbypass = true", 3, "has no match"},
		{"[[cache.rules]]\nmatch = '*'\nmin_tll = '1h'", 3, "did you mean min_ttl?"},
		{"[[cache.rules]]\nmatch = '/tour/*'", 2, "can match no URL"},
		{"[[cache.rules]]\nmatch = '^http.*\\.mp4$'", 2, "can match no URL"},
		{"[[cache.rules]]\nmatch = '*.mp4'", 2, `write "*/*.mp4"`},
		{"[[proxy.fronts]]\nlisten = '0.0.0.0:80'\norigin = 'http://a.test'", 2, "loopback"},
		{"[[proxy.fronts]]\nlisten = 3128\norigin = 'http://a.test'", 1, "used twice"},
		{"[https]\nca_cert = 'ca.pem'", 2, "needs https.ca_key"},
	} {
		_, err := loadText(t, c.text)
		if place := fmt.Sprintf("config.toml:%d: ", c.line); err == nil || !strings.Contains(err.Error(), place) ||
			!strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("%q\ngives %v\nwant one line with %q and %q", c.text, err, place, c.want)
		}
	}
}

func TestWarnings(t *testing.T) {
	for text, want := range map[string]string{
		"[proxy]\nlisten = ':3128'":           "proxy.allow is empty",
		"[proxy]\nallow = '10.0.0.0/8'":       "cannot reach",
		"\n":                                  "is empty",
		"[[cache.rules]]\nmatch = 'a.test'":   "does nothing",
		"[prefetch]\npin = 'https://a.test/'": "add it to https.intercept",
		"[prefetch]\npin = 'https://www.a.test/'\n[https]\nintercept = '*.a.test'":                      "",
		"[prefetch]\npin = 'https://a.test/'\n[[proxy.fronts]]\nlisten = 80\norigin = 'https://a.test'": "",
	} {
		if got := strings.Join(mustLoad(t, text).Warnings(), "\n"); !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%q warns %q, want %q", text, got, want)
		}
	}
}

func TestTextPastedFromAPage(t *testing.T) {
	const name = "Hall 3 \U0001F468\u200d\U0001F52C"
	pasted := "```toml\n[node]\nname = “" + strings.ReplaceAll(name, " ", "\u00a0") + "”\n```"
	if got := mustLoad(t, pasted).Node.Name; got != name {
		t.Errorf("the name is %q", got)
	}
}

func TestNotepadsEndingIsPointedOut(t *testing.T) {
	name := filepath.Join(t.TempDir(), "config.toml")
	if err := os.WriteFile(name+".txt", nil, 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Load(Sources{File: name}); err == nil || !strings.Contains(err.Error(), "take the .txt off") {
		t.Errorf("got %v", err)
	}
}

func TestAllFaultsAreReportedTogether(t *testing.T) {
	_, err := loadText(t, "[cache]\nmax_size = 'x'\nmax_stale = 'y'", "peer.prot=1", "nonsense")
	for _, want := range []string{"config.toml:2", "config.toml:3", "--set: unknown setting \"peer.prot\"; did you mean peer.port?", "section.key=value"} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q in it", err, want)
		}
	}
}

func TestFilesAsEditorsSaveThem(t *testing.T) {
	const plain = "# Salle 3\n[node]\nname = \"Café\"\n[cache]\nmax_stale = \"2h\"\n"
	wide := func(text string, bigEndian bool) string {
		var b []byte
		for _, unit := range utf16.Encode([]rune(text)) {
			if b = append(b, byte(unit), byte(unit>>8)); bigEndian {
				b[len(b)-2], b[len(b)-1] = b[len(b)-1], b[len(b)-2]
			}
		}
		return string(b)
	}
	crlf := strings.ReplaceAll(plain, "\n", "\r\n")
	for name, text := range map[string]string{
		"byte-order mark":     "\uFEFF" + crlf,
		"UTF-16":              wide("\uFEFF"+crlf, false),
		"UTF-16 big-endian":   wide("\uFEFF"+crlf, true),
		"UTF-16 with no mark": wide(crlf, false),
		"carriage returns":    strings.ReplaceAll(plain, "\n", "\r"),
		"code page comment":   "# \xe9t\xe9\n" + plain,
		"curly quotes":        strings.Replace(plain, `"Café"`, "“Café”", 1),
		"no-break spaces":     strings.ReplaceAll(plain, " ", "\u00a0"),
		"Ctrl-Z":              crlf + "\x1a",
	} {
		if cfg, err := loadText(t, text); err != nil || cfg.Node.Name != "Café" || cfg.Cache.MaxStale != 2*time.Hour {
			t.Errorf("%s: got %+v, %v", name, cfg, err)
		}
	}
	for text, want := range map[string]string{`{\rtf1\ansi`: "Rich Text", "PK\x03\x04": "office document", "\x7fELF\x02\x01\x01\x00abc": "not a text file"} {
		if _, err := loadText(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", text, err, want)
		}
	}
}

func TestPastedKeys(t *testing.T) {
	key := NewKey()
	text := key.Reveal()
	for _, pasted := range []string{
		text, "  " + text + " \r\n", strings.ToUpper(text), "“" + text + "”", "\u200b" + text + "\u00a0",
		text[:20] + "\n " + text[20:], text[:8] + "-" + text[8:], strings.NewReplacer("o", "0", "l", "1").Replace(text),
		fmt.Sprintf("%x", key[:]),
	} {
		if got, err := ParseKey(pasted); err != nil || got != key {
			t.Errorf("%q: wrong key, or %v", pasted, err)
		}
	}
	fixed := Key{1, 2, 3}.Reveal()
	for i := range fixed {
		slip := []byte(fixed)
		slip[i] = map[bool]byte{true: 'x', false: 'y'}[slip[i] != 'x']
		if _, err := ParseKey(string(slip)); err == nil {
			t.Errorf("a slip in character %d went unnoticed", i)
		}
	}
}

func TestSecretsAreNeverPrinted(t *testing.T) {
	key := NewKey().Reveal()
	const password = "hunter2"
	cfg := mustLoad(t, "", "peer.group_key="+key, "proxy.password="+password, "uplink.parent=http://u:"+password+"@p:1", "peer.open=true")
	asJSON, _ := json.Marshal(cfg)
	printed := []string{
		fmt.Sprint(cfg.Changes(), cfg.Warnings()), string(asJSON),
		fmt.Sprintf("%v %+[1]v %#[1]v %s %x %[3]d", cfg.Proxy, cfg.Proxy.Password, cfg.Peer.GroupKey),
	}
	for _, text := range []string{
		key, key + " = 1", "[peer]\ngroup_key = " + key, "[peer]\ngroup_key = \"" + key, "[peer]\ngroup_key = '" + key[1:] + "'",
		"[peer]\ngroup_key: " + key, "[peer]\nscheme = '" + key + "'", "[proxy]\npassword = " + password,
		"[proxy]\npassword = ['" + password + "']", "[uplink]\nparent = 'http://u:" + password + "/x@p'",
		"[uplink]\nparent = 'u:" + password + "'", "[prefetch]\npin = 'http://u:" + password + "%@a.test'",
	} {
		_, err := loadText(t, text)
		if err == nil {
			t.Fatalf("%q was accepted", text)
		}
		printed = append(printed, err.Error())
	}
	_, err := loadText(t, "", key, "peer.group_key "+key)
	for _, text := range append(printed, err.Error()) {
		if strings.Contains(text, key[8:24]) || strings.Contains(text, password) {
			t.Errorf("a secret is in %q", text)
		}
	}
}

func FuzzFile(f *testing.F) {
	f.Add(readFile(f, exampleFile))
	f.Add("cache = {rules = [{match = '*'}], max_size = 1_024}\n[[proxy.fronts]]\nlisten = 1\norigin = “http://a”")
	f.Add("[peer\nstatic = [[1], {a.b = 2}")
	f.Fuzz(func(t *testing.T, text string) {
		l := &loader{Config: Default()}
		l.File, l.origins = "f", map[string]string{}
		l.readFile(text)
		for _, problem := range l.problems {
			if !regexp.MustCompile(`^f:[1-9]`).MatchString(problem.Error()) {
				t.Errorf("no line in %q", problem)
			}
		}
		for _, change := range l.Changes() {
			if change.Value == "" {
				t.Errorf("%s is shown as nothing", change.Name)
			}
		}
	})
}
