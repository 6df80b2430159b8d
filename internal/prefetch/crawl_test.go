package prefetch

import (
	"fmt"
	"strings"
	"testing"
)

func wantIn(t *testing.T, text, want string) {
	t.Helper()
	if !strings.Contains(text, want) {
		t.Errorf("got %q, want %q in it", text, want)
	}
}

func TestPagesStayInScopeAndAssetsNeedNot(t *testing.T) {
	withRig(t, map[string]string{
		"/tour": "->/tour/",
		"/tour/": `<a href=a><a href=/tourist><a href=/shop/><a href=http://other.test/tour/><a href=/big.png><a href=exit><a href=broken>
			<link rel=stylesheet href=http://cdn.test/s.css><iframe src=/map></iframe><img src=/soft404>`,
		"/tour/a": `<a href=./><img src=/moved.png>`, "/tour/exit": "->/shop/", "/moved.png": "->http://cdn.test/m.png",
		"/tourist": "x", "/shop/": "x", "http://other.test/tour/": "x", "/big.png": "x",
		"/map": `<img src=/tile.png><a href=/shop/>`, "/tile.png": "x", "/soft404": `<img src=/logo.png>`, "/logo.png": "x",
		"http://cdn.test/s.css": `p{background:url(f.png)}`, "http://cdn.test/f.png": "x", "http://cdn.test/m.png": "x",
	}, func(r *rig) {
		job := r.run(Request{URL: site + "/tour"}, Done)
		r.wantCached(`/tour /tour/ /tour/a /tour/exit /moved.png /big.png /map /tile.png /soft404
			http://cdn.test/s.css http://cdn.test/f.png http://cdn.test/m.png`)
		r.wantPinned("")
		if job.Files != 12 || job.Checked != job.Found || len(job.Problems) != 1 || job.Problems[0].URL != site+"/tour/broken" {
			t.Errorf("want 12 files and the broken link as the one problem: %+v", job)
		}
		if n := r.timesAsked("/tour/"); n != 1 {
			t.Errorf("a page with two links to it was asked for %d times", n)
		}
	})
}

func TestSitemapsLeadToUnlinkedPages(t *testing.T) {
	withRig(t, map[string]string{
		"/tour/": "x", "/robots.txt": "Sitemap: http://s.test/index.xml",
		"/index.xml": `<sitemapindex><loc>http://s.test/1.xml</loc><loc>http://other.test/2.xml</loc></sitemapindex>`,
		"/1.xml":     `<urlset><loc>http://s.test/tour/a</loc><loc>http://s.test/shop</loc></urlset>`, "/tour/a": "x", "/shop": "x",
		"/tour/sitemap.xml": `<urlset><loc>http://s.test/tour/b</loc></urlset>`, "/tour/b": "x",
	}, func(r *rig) {
		r.run(Request{URL: site + "/tour/"}, Done)
		r.wantCached("/tour/ /robots.txt /index.xml /1.xml /tour/a /tour/sitemap.xml /tour/b")
	})
}

func TestRedirectOfTheFirstPage(t *testing.T) {
	withRig(t, map[string]string{
		"/": "->https://www.s.test/en/", "https://www.s.test/en/": "<a href=a>", "https://www.s.test/en/a": "x",
		"/detour/": "->http://portal.test/", "http://portal.test/": "<a href=terms>", "http://portal.test/terms": "x",
	}, func(r *rig) {
		r.run(Request{URL: site}, Done)
		wantIn(t, r.run(Request{URL: site + "/detour/"}, Incomplete).Error, "redirects to http://portal.test/")
		r.wantCached("/ https://www.s.test/en/ https://www.s.test/en/a /detour/ http://portal.test/")

		r.put("/detour/", "<a href=b>")
		r.put("/detour/b", "x")
		if job := r.run(Request{URL: site + "/detour/"}, Done); job.Files != 2 {
			t.Errorf("past the portal, want the site's two pages: %+v", job)
		}
	})
}

func TestRedirectLoopIsAFailure(t *testing.T) {
	withRig(t, map[string]string{"/a": "->/b", "/b": "->/a"}, func(r *rig) {
		wantIn(t, r.run(Request{URL: site + "/a"}, Incomplete).Error, "loop")
	})
}

func TestPagesCannotAimTheCrawlerAtThisDevice(t *testing.T) {
	withRig(t, map[string]string{
		"/":      `<img src=http://127.0.0.1:9/a.png><img src=http://localhost/a.png><img src=r.png><img src=http://cdn.test/a.png>`,
		"/r.png": "->http://[::1]/a.png", "http://cdn.test/a.png": "x",
		"http://127.0.0.1:8/": "<img src=http://localhost:9/b.png>", "http://localhost:9/b.png": "x",
	}, func(r *rig) {
		if job := r.run(Request{URL: site}, Done); job.ProblemCount != 3 || r.timesAsked("http://127.0.0.1:9/a.png") != 0 {
			t.Errorf("want three refusals and no request: %+v", job)
		}
		if !r.guarded["http://cdn.test/a.png"] || r.guarded[site+"/r.png"] {
			t.Errorf("want the guard on the page's choice of host alone: %v", r.guarded)
		}
		// A site on this device is the operator's own.
		if job := r.run(Request{URL: "http://127.0.0.1:8/"}, Done); job.Files != 2 {
			t.Errorf("want both files: %+v", job)
		}
	})
}

func TestLimits(t *testing.T) {
	calendar := map[string]string{}
	for day := range 100 {
		calendar[fmt.Sprintf("/c/%d", day)] = fmt.Sprintf("<a href=%03[1]d><a href=%[1]d><img src=%d.png>", day+1, day)
		calendar[fmt.Sprintf("/c/%d.png", day)] = strings.Repeat("x", 1000)
	}
	calendar["/c/"] = "<a href=0>"
	withRig(t, calendar, func(r *rig) {
		if job := r.run(Request{URL: site + "/c/", MaxDepth: new(2)}, Done); job.TooDeep != 2 {
			t.Errorf("%d pages are said to be too deep, want 2", job.TooDeep)
		}
		r.wantCached("/c/ /c/0 /c/0.png /c/1 /c/1.png")

		job := r.run(Request{URL: site + "/c/", MaxBytes: 5000}, Incomplete)
		if wantIn(t, job.Error, "--max-bytes"); job.Bytes > 5000 || job.Bytes < 3000 {
			t.Errorf("it stopped at %d bytes of 5000", job.Bytes)
		}
		job = r.run(Request{URL: site + "/c/", MaxFiles: 10}, Incomplete)
		if wantIn(t, job.Error, "10 files"); job.Found != 10 {
			t.Errorf("it took on %d files", job.Found)
		}
	})
}

func TestLiveStreamIsGivenUp(t *testing.T) {
	withRig(t, map[string]string{"/": "<audio src=radio.mp3>", "/radio.mp3": "!stream"}, func(r *rig) {
		job := r.run(Request{URL: site, Pin: true}, Running)
		r.pass(maxUnsized)
		if job, _ = r.Job(job.ID); job.State != Done || len(job.Problems) != 1 {
			t.Fatalf("want the page, and the stream as a problem: %+v", job)
		}
		wantIn(t, job.Problems[0].Why, "live stream")
	})
}

func TestListFetchesPagesWithTheirAssetsOnly(t *testing.T) {
	withRig(t, map[string]string{"/a": "<a href=/a/next><img src=i.png>", "/a/next": "x", "/i.png": "x", "/b.png": "x"}, func(r *rig) {
		r.run(Request{URLs: []string{site + "/a", site + "/b.png"}}, Done)
		r.wantCached("/a /i.png /b.png")
		wantIn(t, r.run(Request{URLs: []string{site + "/a", site + "/gone"}}, Incomplete).Error, "1 of the 2")
	})
}

func TestWhatCannotBeCachedIsSaid(t *testing.T) {
	withRig(t, map[string]string{"/": "<img src=p.png>", "/p.png": "!private"}, func(r *rig) {
		wantIn(t, r.run(Request{URL: site}, Done).Problems[0].Why, "it is private")
		wantIn(t, r.run(Request{URL: site + "/p.png"}, Failed).Error, "it is private")
	})
}

func TestBadRequests(t *testing.T) {
	withRig(t, nil, func(r *rig) {
		for _, req := range []Request{
			{}, {URL: "s.test"}, {URL: site, URLs: []string{site}}, {URLs: []string{site, "file:///etc"}},
			{URL: site, MaxDepth: new(-1)}, {URL: site, MaxFiles: maxFiles + 1}, {URL: site + "/" + strings.Repeat("x", maxURL)},
		} {
			if _, err := r.Start(req); err == nil {
				t.Errorf("%.80v was accepted", req)
			}
		}
	})
}
