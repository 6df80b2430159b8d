package edition

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"pgregory.net/rapid"

	"hopcache/internal/store"
	"hopcache/internal/testnet"
	"hopcache/internal/web"
)

var writeFixture = flag.Bool("write-fixture", false, "write testdata/format-1 from this version")

// naiveRef is the definition of a Ref, with everything in memory.
func naiveRef(data []byte) Ref {
	if len(data) <= blockSize {
		return Ref{sha256.Sum256(data), int64(len(data))}
	}
	var list []byte
	for block := range slices.Chunk(data, blockSize) {
		sum := sha256.Sum256(block)
		list = append(list, sum[:]...)
	}
	return Ref{naiveRef(list).Hash, int64(len(data))}
}

func TestBodiesAreNamedByTheirBlocks(t *testing.T) {
	d := newDevice(t)
	b := must(d.NewBuilder(guideURL))
	defer b.Close()
	for _, size := range []int{0, 1, blockSize - 1, blockSize, blockSize + 1, 2 * blockSize, spoolInMemory + 7} {
		body := noise(size, size)
		e := must(b.Add(t.Context(), Request{URL: guideURL}, 200, nil, iotest.HalfReader(bytes.NewReader(body))))
		r := must(d.Open(t.Context(), e.Body))
		if got := must(io.ReadAll(r)); e.Body != naiveRef(body) || !bytes.Equal(got, body) || must(ParseRef(e.Body.String())) != e.Body {
			t.Errorf("%d bytes are named %v, and come back as %d", size, e.Body, len(got))
		}
		_ = r.Close()
	}
	if left, _ := os.ReadDir(d.cfg.TempDir); len(left) > 0 {
		t.Errorf("temporary files are left: %v", left)
	}
}

func TestBuilderRefusals(t *testing.T) {
	d := openDevice(t, t.TempDir(), 1<<20, nil)
	b := must(d.NewBuilder(guideURL))
	defer b.Close()
	if _, err := b.Finish(); err == nil || !strings.Contains(err.Error(), "no files") {
		t.Errorf("an empty edition: %v", err)
	}
	cut := io.MultiReader(strings.NewReader("half"), iotest.ErrReader(io.ErrUnexpectedEOF))
	for want, c := range map[string]struct {
		req    Request
		status int
		header http.Header
		body   io.Reader
	}{
		"not an http":          {Request{URL: "ftp://guide.test/"}, 200, nil, nil},
		"only GET and POST":    {Request{Method: "PUT", URL: guideURL}, 200, nil, nil},
		"request's body":       {Request{"POST", guideURL, make([]byte, MaxRequestBody+1)}, 200, nil, nil},
		"status 206":           {Request{URL: guideURL}, 206, nil, nil},
		"header fields":        {Request{URL: guideURL}, 200, http.Header{"Link": {strings.Repeat("a", maxHeader)}}, nil},
		"unexpected EOF":       {Request{URL: guideURL}, 200, nil, cut},
		"larger than cache.ma": {Request{URL: guideURL}, 200, nil, bytes.NewReader(make([]byte, 2<<20))},
	} {
		if _, err := b.Add(t.Context(), c.req, c.status, c.header, c.body); err == nil || !strings.Contains(err.Error(), want) || b.Has(c.req) {
			t.Errorf("want an error with %q and no entry, got %v", want, err)
		}
	}
	var err error
	for i := 0; i < 20 && err == nil; i++ {
		_, err = b.Add(t.Context(), Request{URL: fmt.Sprint(guideURL, i)}, 200, nil, bytes.NewReader(noise(i, 100_000)))
	}
	if !errors.Is(err, store.ErrTooLarge) || !strings.Contains(err.Error(), "cache.max_size") {
		t.Errorf("a guide larger than the cache: %v", err)
	}
}

func TestVolatileFieldsDoNotChangeAnIndex(t *testing.T) {
	d := newDevice(t)
	capture := func(n string) *Index {
		return d.build(nil, func(b *Builder) {
			b.KeepCookies("language")
			must(b.Add(t.Context(), Request{URL: guideURL}, 200, http.Header{
				"content-type": {"text/html"}, "X-Total-Count": {"3"}, "Date": {n}, "Etag": {n}, "Last-Modified": {n}, "Cf-Ray": {n},
				"X-Request-Id": {n}, "Connection": {"X-Hop"}, "X-Hop": {n}, "Set-Cookie": {"session=" + n, "language=en; Path=/"}, "Bad Name": {n},
			}, strings.NewReader("page")))
		})
	}
	ix := capture("1")
	got := fmt.Sprint(ix.Find(Request{URL: guideURL}).Header)
	if want := "map[Content-Type:[text/html] Set-Cookie:[language=en; Path=/] X-Total-Count:[3]]"; got != want || capture("2").Root() != ix.Root() {
		t.Errorf("header %s, want %s and the same index twice", got, want)
	}
}

func TestNormalURL(t *testing.T) {
	for raw, want := range map[string]string{
		"HTTPS://Guide.Test:443":          "https://guide.test/",
		"http://u:p@guide.test:80?a=1#x":  "http://guide.test/?a=1",
		"http://[::1]:8080/a b|c":         "http://[::1]:8080/a%20b%7Cc",
		"http://musée.test/caf%c3%a9/é":   "http://xn--muse-dpa.test/caf%C3%A9/%C3%A9",
		"http://g.test/%7Ea%28b%29%2fc%":  "http://g.test/~a(b)%2Fc%25",
		"http://g.test/a%3Fb?c=%26%3d&d+": "http://g.test/a%3Fb?c=%26%3D&d+",
	} {
		if got, err := NormalURL(raw); got != want || must(NormalURL(got)) != got {
			t.Errorf("%s: %s, %v; want %s", raw, got, err, want)
		}
	}
}

// inMemory encodes entries and reads them back.
func inMemory(t rapid.TB, entries []*Entry) (*Index, map[Ref][]byte) {
	slices.SortFunc(entries, func(a, b *Entry) int { return a.key().compare(b.key()) })
	pages := map[Ref][]byte{}
	root := must(encodeIndex(entries, func(r Ref, data []byte) error { pages[r] = data; return nil }))
	ix, err := readIndex(root, map[Ref]*page{}, func(refs []Ref, found func(Ref, []byte) error) (err error) {
		for _, r := range refs {
			err = errors.Join(err, found(r, pages[r]))
		}
		return err
	})
	if err != nil {
		t.Fatalf("%v", err)
	}
	return ix, pages
}

func manyEntries(n int) []*Entry {
	entries, h := make([]*Entry, n), typed("a.jpg")
	for i := range entries {
		address := fmt.Sprintf("%stiles/%d/%d.jpg", guideURL, i/500, i)
		entries[i] = &Entry{Method: http.MethodGet, URL: address, Status: 200, Header: h, Body: Ref{sha256.Sum256([]byte(address)), 3_000_000}}
	}
	return entries
}

func TestIndexAgreesWithAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		request := rapid.Custom(func(t *rapid.T) Request {
			return Request{
				Method: rapid.SampledFrom([]string{"GET", "POST"}).Draw(t, "method"),
				URL:    guideURL + rapid.StringMatching(`[ab/?]{0,5}`).Draw(t, "path"), Body: []byte{rapid.ByteRange('x', 'z').Draw(t, "body")},
			}
		})
		twin := map[key]*Entry{}
		var entries []*Entry
		for i, r := range rapid.SliceOfN(request, 1, 300).Draw(t, "requests") {
			if k := must(r.key()); twin[k] == nil {
				twin[k] = &Entry{r.Method, k.url, k.body, 200 + i%5, http.Header{"X-N": {fmt.Sprint(i % 3), ""}}, refOf(noise(i, i))}
				entries = append(entries, twin[k])
			}
		}
		ix, _ := inMemory(t, entries)
		for _, r := range rapid.SliceOfN(request, 50, 50).Draw(t, "asked") {
			if got, want := ix.Find(r), twin[must(r.key())]; fmt.Sprint(got) != fmt.Sprint(want) {
				t.Fatalf("%v: %v, want %v", r, got, want)
			}
		}
		if got := slices.Collect(ix.Entries()); len(got) != len(twin) || ix.Len() != len(twin) {
			t.Fatalf("%d entries, want %d", len(got), len(twin))
		}
	})
}

func TestAChangeMovesLittleOfALargeIndex(t *testing.T) {
	files := 21_000
	if testnet.Long() {
		files = 210_000
	}
	entries := manyEntries(files)
	before, old := inMemory(t, entries)
	if before.Len() != files || before.Bytes() < 50<<30 {
		t.Fatalf("%d files and %d bytes", before.Len(), before.Bytes())
	}
	edited := *entries[files/2]
	edited.Body = refOf([]byte("new"))
	added := &Entry{Method: http.MethodGet, URL: guideURL + "tiles/17/new.jpg", Status: 200, Body: edited.Body}
	entries[files/2] = &edited
	after, pages := inMemory(t, append(entries[1:], added))
	moved := 0
	for r, data := range pages {
		if old[r] == nil {
			moved += len(data)
		}
	}
	c := Diff(before, after)
	if moved > 20_000 || len(c.Added) != 1 || len(c.Changed) != 1 || len(c.Removed) != 1 || c.Bytes != 3 {
		t.Errorf("three changes move %d bytes of the index; diff %d, %d, %d, %d bytes", moved, len(c.Added), len(c.Changed), len(c.Removed), c.Bytes)
	}
}

func TestLaterFormatsSayUpgrade(t *testing.T) {
	_, headErr := ParseHead([]byte(`{"format":2,"url":7}`))
	_, pageErr := parsePage(Ref{}, []byte("HX\x02"))
	d := newDevice(t)
	check(t, os.WriteFile(d.cfg.File, []byte(`{"format":2}`), 0o600))
	_, stateErr := Open(d.cfg)
	for _, err := range []error{headErr, pageErr, stateErr} {
		if err == nil || !strings.Contains(err.Error(), "upgrade hopcache") {
			t.Errorf("got %v", err)
		}
	}
}

// TestFormat1 holds every later version to the bytes of heads, pages, block
// lists and the state file. The fixture has two editions, as a device stores them.
func TestFormat1(t *testing.T) {
	const fixture = "testdata/format-1"
	first := makeSite("fixture", 20, 8).with("film.mp4", bytes.Repeat([]byte("frame"), blockSize/5+1))
	second := first.with("", []byte("<p>second"))
	post := func(b *Builder) {
		must(b.Add(t.Context(), Request{"POST", guideURL + "graphql", []byte(`{"query":"{a}"}`)}, 200, typed("a.json"), strings.NewReader("{}")))
	}
	// The table of media types differs between systems.
	build := func(d *device, s site) *Index {
		return d.build(nil, post, func(b *Builder) {
			for name, body := range s {
				must(b.Add(t.Context(), Request{URL: guideURL + name}, 200, http.Header{"Content-Type": {"text/html"}}, bytes.NewReader(body)))
			}
		})
	}
	made := newDevice(t)
	must(made.Publish(t.Context(), guideURL, build(made, first), false))
	made.get("", navigation...)
	head := must(made.Publish(t.Context(), guideURL, build(made, second), true))
	if made.stop(); *writeFixture {
		check(t, os.RemoveAll(fixture))
		check(t, os.CopyFS(fixture, os.DirFS(made.dir)))
		check(t, os.Remove(filepath.Join(fixture, "cache", "index.db"))) // It is in this machine's byte order.
		check(t, os.WriteFile(filepath.Join(fixture, "head"), head.Marshal(), 0o600))
	}
	if text := must(os.ReadFile(filepath.Join(fixture, "head"))); must(ParseHead(text)) != head || !bytes.Equal(text, head.Marshal()) {
		t.Errorf("the same files now give the head %s, and gave %s", head.Marshal(), text)
	}
	dir := t.TempDir()
	check(t, os.CopyFS(dir, os.DirFS(fixture)))
	d := openDevice(t, dir, 1<<20, nil)
	d.get("", byPage...).want(t, 1, 200, first[""]) // Its page was open at the switch.
	d.wantSite(2, second)
	d.do("POST", guideURL+"graphql", `{"query":"{a}"}`).want(t, 2, 200, []byte("{}"))
	if g := d.guide(); !g.Whole || g.State != Ready || len(d.History(guideURL)) != 2 {
		t.Errorf("%+v", g)
	}
}

func FuzzPage(f *testing.F) {
	_, pages := inMemory(f, manyEntries(40))
	for _, data := range pages {
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		p, err := parsePage(refOf(data), data)
		if err != nil {
			return
		}
		var w pageWriter
		for i := range p.rows {
			w.addEntry(&p.rows[i].Entry)
			p.rows[i].replyFor("https://guide.test")
		}
		for _, child := range p.children {
			w.addRef(child)
		}
		again, err := parsePage(p.ref, w.finish(p.level))
		if err != nil || !slices.Equal(again.children, p.children) || len(again.rows) != len(p.rows) {
			t.Fatalf("a page changes when it is written again: %v", err)
		}
		for i := range p.rows {
			if a, b := fmt.Sprint(p.rows[i].Entry), fmt.Sprint(again.rows[i].Entry); a != b {
				t.Fatalf("%s became %s", a, b)
			}
		}
	})
}

func FuzzHead(f *testing.F) {
	f.Add(Head{URL: guideURL, Number: 3, Index: refOf([]byte("root")), Files: 2, Bytes: 9, Now: true}.Marshal())
	f.Add(Head{URL: guideURL, Number: 4}.Marshal())
	f.Fuzz(func(t *testing.T, text []byte) {
		if head, err := ParseHead(text); err == nil && must(ParseHead(head.Marshal())) != head {
			t.Fatalf("%s changes when it is written again", text)
		}
	})
}

func FuzzURL(f *testing.F) {
	f.Add("http://Guide.test:80/a%2fb c?d=%26&_=1#e")
	f.Fuzz(func(t *testing.T, raw string) {
		normal, err := NormalURL(raw)
		if err != nil {
			return
		}
		if _, rest := web.Cut(normal); respell(rest) != rest {
			t.Fatalf("%q is respelt again", normal)
		}
		anonymous(normal)
	})
}

func FuzzParts(f *testing.F) {
	f.Add("BQAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAQQ")
	f.Fuzz(func(t *testing.T, field string) {
		for _, p := range parseParts(field) {
			if p.offset < 0 || p.length < 0 || p.length > segmentSize || p.end() > p.object.Size {
				t.Fatalf("%+v lies outside its object", p)
			}
		}
	})
}

func TestTextIsCompressedOnTheAirAndPicturesAreNot(t *testing.T) {
	text := bytes.Repeat([]byte("<p>The amphora was found in 1908.</p>"), 500)
	for most, data := range map[int][]byte{500: text, 11_000: fmt.Appendf(nil, "%x", noise(2, 10_000)), 20_001: noise(1, 20_000), maxPacked + 2: make([]byte, maxPacked+1)} {
		air := must(io.ReadAll(must(pack(io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data)))))))
		got := must(io.ReadAll(must(unpack(bufio.NewReader(bytes.NewReader(air)), int64(len(data))))))
		if len(air) > most || !bytes.Equal(got, data) {
			t.Errorf("%d bytes take %d on the air, and come back as %d", len(data), len(air), len(got))
		}
	}
	bomb := must(io.ReadAll(must(pack(io.NewSectionReader(bytes.NewReader(text), 0, int64(len(text)))))))
	if _, err := unpack(bufio.NewReader(bytes.NewReader(bomb)), 1000); !errors.Is(err, errWrongBytes) {
		t.Errorf("a frame that is longer than its part: %v", err)
	}
}
