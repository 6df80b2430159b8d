package prefetch

import (
	"strings"
	"testing"
)

const twoURLs = "http://s.test/a http://s.test/b"

var lists = map[string]string{
	"http://s.test/a\nhttp://s.test/b\nhttp://s.test/a#again\n":                     twoURLs,
	"# tour\n\n  http://s.test/a  # first\n\u200bHTTP://S.test:80/b\u00a0\n":        twoURLs,
	"Pages for the tour\n1. http://s.test/a\n- <http://s.test/b>":                   twoURLs,
	"* [The hall](http://s.test/a)\nRoom B: http://s.test/b":                        twoURLs,
	"“http://s.test/a”,\n'http://s.test/b'":                                         twoURLs,
	"http://s.test/a, http://s.test/b":                                              twoURLs,
	"http://s.test/a;http://s.test/b":                                               twoURLs,
	"url,title\nhttp://s.test/a,Hall\nhttp://s.test/b,\"Room, east\"\n,\n":          twoURLs,
	"sep=;\nTitle;URL\nHall;http://s.test/a\nRoom;\"http://s.test/b\"":              twoURLs,
	"Room,URL\n\"Hall,\nwest\",http://s.test/a,1\nRoom #3,http://s.test/b,\"x\ny\"": twoURLs,
	"http://s.test/a\t# was http://s.test/old\n\"http://s.test/b\" # quoted":        twoURLs,
	"http://s.test/cafe\u0301\nhttp://s.test/cafe%CC%81":                            "http://s.test/caf%C3%A9 http://s.test/cafe%CC%81",
	"Hall\thttp://s.test/a\t3\nRoom\thttp://s.test/b\t4":                            twoURLs,
	"http://s.test/w_1,h_2/a.png\nhttp://s.test/b;v=1\nhttp://s.test/c?ids=1,2":     "http://s.test/w_1,h_2/a.png http://s.test/b;v=1 http://s.test/c?ids=1,2",
	"http://s.test/floor plan.pdf\nhttp://s.test/é.html The title":                  "http://s.test/floor%20plan.pdf http://s.test/%C3%A9.html",
	"http://s.test/go?to=http://t.test/":                                            "http://s.test/go?to=http://t.test/",
}

func TestListsAsPeopleWriteThem(t *testing.T) {
	for text, want := range lists {
		if urls, _, err := ParseList("list", text); err != nil || strings.Join(urls, " ") != want {
			t.Errorf("%q gives %q, %v; want %s", text, urls, err, want)
		}
	}
}

func TestDoubtfulLinesAreRefused(t *testing.T) {
	for line, want := range map[string]string{
		"www.s.test/b":           "start it with http://",
		"s.test":                 "start it with http://",
		"/tour/b.html":           "start it with http://",
		"http:/s.test/b":         "start it with http://",
		"ftp://s.test/b":         "not supported",
		"http://s.test/b c":      "ambiguous",
		"http://s.test/\uFFFD":   "UTF-8",
		"http://u:pw@s.test/":    "password",
		"http://s.test:99999/b/": "host and port",
	} {
		_, _, err := ParseList("list", "http://s.test/a\n"+line)
		if err == nil || !strings.HasPrefix(err.Error(), "list:2: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q on line 2", line, err, want)
		}
	}
	if _, _, err := ParseList("list", "# nothing\nurl\n"); err == nil {
		t.Error("a list with no URL was accepted")
	}
	if _, notes, _ := ParseList("list", "url\nhttp://s.test/"); len(notes) != 1 {
		t.Errorf("a heading gave the notes %q", notes)
	}
}

func FuzzParseList(f *testing.F) {
	for text := range lists {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		urls, _, _ := ParseList("list", text)
		for _, u := range urls {
			// The node cleans each URL again, and must get the same.
			if again, err := cleanURL(u); err != nil || again != u {
				t.Errorf("%q becomes %q, %v", u, again, err)
			}
		}
	})
}
