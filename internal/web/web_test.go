package web

import (
	"net/http"
	"strings"
	"testing"
)

func TestCutAndOrigin(t *testing.T) {
	for address, want := range map[string][3]string{
		"https://Guide.test:443/a?b": {"https://Guide.test:443", "/a?b", "https://guide.test"},
		"http://guide.test?next=/a":  {"http://guide.test", "?next=/a", "http://guide.test"},
		"http://bücher.test:8080":    {"http://bücher.test:8080", "", "http://xn--bcher-kva.test:8080"},
		"https://[::1]:80/%zz":       {"https://[::1]:80", "/%zz", "https://[::1]:80"},
	} {
		u, err := ParseURL(address)
		if err != nil {
			t.Fatal(err)
		}
		if site, rest := Cut(address); [3]string{site, rest, Origin(u)} != want {
			t.Errorf("%s: %q, %q and %q", address, site, rest, Origin(u))
		}
	}
	if site, rest := Cut("/go?to=http://guide.test/"); site != "" || rest != "/go?to=http://guide.test/" {
		t.Errorf("a path is cut into %q and %q", site, rest)
	}
}

func TestWhatOpensAndWhatLeavesAPage(t *testing.T) {
	for fields, want := range map[string][2]bool{
		"Sec-Fetch-Mode: navigate|Sec-Fetch-Dest: document":                       {true, true},
		"Sec-Fetch-Mode: navigate|Sec-Fetch-Dest: iframe":                         {true, false},
		"Sec-Fetch-Mode: navigate|Sec-Fetch-Dest: document|Sec-Purpose: prefetch": {true, false},
		"Sec-Fetch-Mode: cors|Accept: text/html":                                  {false, false},
		"Accept: text/html,*/*;q=0.8":                                             {true, true},
		"Accept: text/html,*/*;q=0.8|Purpose: prefetch":                           {true, false},
		"Accept: text/html|X-Requested-With: XMLHttpRequest":                      {false, false},
		// Android's WebView names its app in that field, on navigations too.
		"Accept: text/html|X-Requested-With: org.kiosk|Upgrade-Insecure-Requests: 1": {true, true},
		"Accept: */*": {false, false},
	} {
		h := http.Header{}
		for field := range strings.SplitSeq(fields, "|") {
			name, value, _ := strings.Cut(field, ": ")
			h.Set(name, value)
		}
		if got := [2]bool{OpensPage(h), LeavesPage(h)}; got != want {
			t.Errorf("%s: opens and leaves are %v", fields, got)
		}
	}
}
