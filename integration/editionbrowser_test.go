package integration

import (
	"fmt"
	"testing"

	"github.com/chromedp/chromedp"

	"hopcache/internal/testnet"
)

// The site lets browsers keep its files for an hour, under names that never change.
func TestChromiumNeverMixesVersions(t *testing.T) {
	t.Parallel()
	testnet.Need(t, "chromium", "chromium-browser", "google-chrome")
	testnet.Need(t, "certutil")
	host, site := testnet.Loopback(t), newEditedSite(map[string]string{})
	deploy := func(version int) {
		for _, page := range []string{"/", "/hall.html"} {
			site.set(page, fmt.Sprintf(`<!doctype html><link rel="icon" href="data:,"><main>page %d</main><script src="/app.js"></script>
<a href="/hall.html"></a><a href="/lazy.js"></a>`, version))
		}
		site.set("/app.js", fmt.Sprintf(`document.querySelector('main').append(', app %d')`, version))
		site.set("/lazy.js", fmt.Sprintf(`document.querySelector('main').append(', lazy %d')`, version))
	}
	origin := host.StartTLSOrigin("127.0.0.1", site)
	url, set := origin.URL+"/", []string{"uplink.mode=on", "https.extra_roots=" + origin.RootFile}
	admin, tablet := host.StartNode("office", set...), host.StartNode("tablet", set...)
	admin.Found(tablet)
	admin.Must("fleet", "set", "https.intercept=127.0.0.1")
	testnet.WaitRecord(admin.Record(), tablet)
	publish := func(version int) {
		deploy(version)
		admin.Must("publish", url, "--no-browser")
		awaitEdition(t, tablet, url, version)
	}
	deploy(0)
	tab := consoleTab{t, host.StartBrowser(testnet.BrowserOptions{Proxy: tablet.URL(), Trust: exportCA(t, tablet)})}
	tab.do(chromedp.Navigate(url))
	tab.see("main", "page 0, app 0")

	// The browser's cache holds a script from before the guide was published. So
	// does the first tab's own memory, which no reply can clear.
	publish(1)
	second, closeTab := chromedp.NewContext(tab.ctx)
	t.Cleanup(closeTab)
	tab.ctx = second
	tab.do(chromedp.Navigate(url + "hall.html"))
	tab.see("main", "page 1, app 1")

	// The page stays open through an update and a crash of its node.
	publish(2)
	tablet.Kill()
	tablet.Start()
	tab.eval(`document.body.append(Object.assign(document.createElement('script'), {src: '/lazy.js'}))`)
	tab.see("main", "page 1, app 1, lazy 1")

	tab.do(chromedp.Navigate(url))
	tab.see("main", "page 2, app 2")
	tablet.Kill()
	tablet.Start()
	tab.eval(`document.body.append(Object.assign(document.createElement('script'), {src: '/lazy.js'}))`)
	tab.see("main", "page 2, app 2, lazy 2")
}
