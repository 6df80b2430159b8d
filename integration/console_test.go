package integration

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"hopcache/internal/testnet"
)

// Text that would run, or break the layout, if a page took it for markup.
const (
	markupName = `<img src=x onerror=alert(1)>`
	scriptName = `"'></title></svg><script>alert(2)</script>`
	markupPath = `/find?q="><img/src=x/onerror=alert(3)>`
)

var (
	unbrokenName = strings.Repeat("W", 63)
	unbrokenPath = "/" + strings.Repeat("W", 1500)
)

// consoleTab is a browser showing the console.
type consoleTab struct {
	*testing.T
	ctx context.Context
}

func (c consoleTab) do(steps ...chromedp.Action[chromedp.Void]) {
	c.Helper()
	if err := chromedp.Do(c.ctx, steps...); err != nil {
		c.Fatal(err)
	}
}

// eval returns a script's result as text, or nothing while a page is loading.
func (c consoleTab) eval(format string, args ...any) string {
	text, _ := chromedp.Run(c.ctx, chromedp.Evaluate[string]("String("+fmt.Sprintf(format, args...)+")"))
	return text
}

// see waits until the visible elements that match selector hold all the texts.
func (c consoleTab) see(selector string, texts ...string) {
	c.Helper()
	var shown string
	defer func() {
		if c.Failed() {
			c.Logf("%s shows: %.2000s", selector, shown)
		}
	}()
	testnet.Wait(c, 30*time.Second, fmt.Sprintf("%s to show %.80q", selector, texts), func() bool {
		shown = c.eval(`[...document.querySelectorAll(%q)].filter(e => e.checkVisibility()).map(e => e.textContent).join("\n")`, selector)
		return !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(shown, text) })
	})
}

// press clicks the first visible element that matches selector and holds text.
// Finding and clicking are one step, since a poll may replace the element.
func (c consoleTab) press(selector, text string) {
	c.Helper()
	testnet.Wait(c, 30*time.Second, fmt.Sprintf("a %s with %q", selector, text), func() bool {
		return c.eval(`[...document.querySelectorAll(%q)].filter(e => e.checkVisibility() && e.textContent.includes(%q)).some(e => (e.click(), true))`, selector, text) == "true"
	})
}

// inspect checks what must hold on every page. With HOPCACHE_SCREENSHOTS set to
// a directory, it leaves a picture there.
func (c consoleTab) inspect(name string, width int64) {
	c.Helper()
	if got := c.eval(`document.documentElement.scrollWidth`); got != fmt.Sprint(width) {
		c.Errorf("%s is %s pixels wide on a screen of %d", name, got, width)
	}
	if got := c.eval(`[...document.querySelectorAll("main img, [onerror], script:not([src])")].map(e => e.outerHTML)`); got != "" {
		c.Errorf("%s made elements out of text: %s", name, got)
	}
	if got := c.eval(`performance.getEntriesByType("resource").map(r => r.name).filter(u => !u.startsWith(location.origin + "/"))`); got != "" {
		c.Errorf("%s loaded %s", name, got)
	}
	if dir := os.Getenv("HOPCACHE_SCREENSHOTS"); dir != "" {
		png, err := chromedp.Run(c.ctx, chromedp.FullScreenshot(100))
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, fmt.Sprintf("%s-%d.png", name, width)), png, 0o600)
		}
		if err != nil {
			c.Error(err)
		}
	}
}

// openConsoleTab fails the test if a page throws, or breaks its security policy.
func openConsoleTab(t *testing.T, host *testnet.Host, flags ...chromedp.ExecAllocatorOption) consoleTab {
	ctx := host.StartBrowser(testnet.BrowserOptions{More: flags})
	listening, stop := context.WithCancel(ctx)
	messages, done := chromedp.Console(listening), make(chan struct{})
	go func() {
		defer close(done)
		for m, err := range messages {
			if err != nil {
				return
			}
			if m.Type == chromedp.ConsoleException || m.Type == chromedp.ConsoleError && !strings.HasPrefix(m.Text, "Failed to load resource") {
				t.Errorf("the browser reports: %s (%s)", m.Text, m.URL)
			}
		}
	}()
	t.Cleanup(func() { stop(); <-done })
	return consoleTab{t, ctx}
}

func TestConsoleInChromium(t *testing.T) {
	t.Parallel()
	radio, inet := testnet.NewRadio(t, testnet.IPv4), testnet.NewInternet(t)
	hosts := radio.Add("a", "b", "c", "d")
	radio.Chain(hosts[:3]...)
	radio.Link(hosts[0], hosts[3])
	inet.Connect(hosts[2], testnet.DefaultRoute)
	origin := inet.StartOrigin(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !strings.HasSuffix(r.URL.Path, "/") {
			testnet.Objects.ServeHTTP(w, r)
			return
		}
		w.Header().Set("Content-Type", "text/html")
		fmt.Fprint(w, `<img src="one.png"><img src="two.png">`)
	}))
	own := hosts[0].NewNode("<b>hall</b>", "proxy.allow="+radio.Addr(hosts[3]))
	own.Addr = "0.0.0.0:0"
	own.Start()
	near := hosts[1].StartNode(markupName, "energy.battery_level=0.55")
	hosts[2].StartNode(scriptName)
	leaving := hosts[3].StartNode(unbrokenName, "energy.battery_level=0.3")
	own.WaitPeer(markupName, unbrokenName)
	own.WaitBase(scriptName)
	near.WaitBase(scriptName)

	near.Curl(origin.URL+markupPath).Want(t, 200, "base")
	own.Curl(origin.URL+markupPath).Want(t, 200, "zone")
	own.Curl(origin.URL+markupPath).Want(t, 200, "local")
	own.Curl(origin.URL+unbrokenPath).Want(t, 200, "base")
	own.Curl(origin.URL+"/?\u202egpj.exe").Want(t, 200, "base")

	tab := openConsoleTab(t, hosts[0])
	for _, screen := range []struct {
		width, height int64
		options       []chromedp.EmulateViewportOption
	}{
		{360, 740, []chromedp.EmulateViewportOption{chromedp.EmulateMobile, chromedp.EmulateTouch, chromedp.EmulatePortrait}},
		{1280, 800, nil},
	} {
		tab.do(chromedp.EmulateViewport(screen.width, screen.height, screen.options...), chromedp.Navigate(own.URL()))
		tab.see("header", "<b>hall</b>")
		tab.see("#summary", "Online", scriptName+", 2 hops away")
		tab.see("#map .device", markupName, unbrokenName, "55%", "30%")
		tab.see("#map .station", scriptName)
		tab.see("#chart rect", "A neighbour’s cache", "Through a base station")
		tab.see("#tiles", "Uplink traffic saved", "Modelled energy saved")
		tab.see("#devices", "2 hops via "+markupName)
		tab.inspect("overview", screen.width)

		tab.press("nav a", "Requests")
		tab.see("#request-list", markupPath, unbrokenPath[:200])
		if strings.Contains(tab.eval("document.body.textContent"), "\u202e") {
			t.Error("a URL reverses the text after it")
		}
		tab.press("#request-list summary", "A neighbour’s cache")
		tab.see("#request-list [open] .detail", markupName+", 1 hop away, had a copy")
		tab.inspect("requests", screen.width)

		tab.press("nav a", "Cache")
		tab.press("#object-list summary", markupPath)
		tab.see("#object-list [open] .detail", "W = ", "Popularity", "Cost to fetch again", "Freshness", "Size")
		tab.inspect("cache", screen.width)

		tab.press("nav a", "Set up")
		tab.see("figure", "http://"+radio.Addr(hosts[0])+":")
		tab.inspect("setup", screen.width)
	}

	tab.press("nav a", "Cache")
	tab.press("#object-list summary", unbrokenPath[:200])
	tab.press("#object-list [open] button", "Purge")
	tab.see("#toast", "Removed")
	if out, err := own.CLI("ls", "WWW"); err != nil || !strings.Contains(out, "Nothing in the cache matches") {
		t.Errorf("after a purge, ls says: %v\n%s", err, out)
	}
	pin := func(url string) {
		tab.eval(`document.getElementById("pin-url").value = %q`, url)
		tab.press("button", "Pin site")
	}
	pin("javascript:alert(4)")
	tab.see("#toast.fail", "http")
	pin(origin.URL + "/tour/")
	tab.see("#pin-list", "/tour/", "files")
	tab.see("#object-list summary", "/tour/two.png", "pinned")
	tab.inspect("pinned", 1280)
	tab.press("#pin-list button", "Unpin")
	tab.see("#toast", "Unpinned")
	if out, err := own.CLI("ls", "--pinned"); err != nil || !strings.Contains(out, "Nothing in the cache matches") {
		t.Errorf("after unpinning, ls says: %v\n%s", err, out)
	}

	// The page follows the network, and says when it no longer can.
	tab.press("nav a", "Overview")
	tab.see("#summary", "3 other devices")
	if err := leaving.Stop(); err != nil {
		t.Error(err)
	}
	tab.see("#summary", "2 other devices")
	own.Kill()
	tab.see("#lost", "not answering")
}
