package browser

import (
	"context"
	"net/http"

	"hopcache/internal/web"
)

// An Errand is one thing for a browser to do.
type Errand struct {
	Serial int `json:"serial"`
	// Fresh asks for a new browser, which has nothing cached.
	Fresh bool `json:"fresh,omitempty"`
	// Watch shows the page to the operator until the window is closed.
	Watch bool `json:"watch,omitempty"`
	Task  Task `json:"task"`
}

// An Answer is what came of an [Errand].
type Answer struct {
	Serial int    `json:"serial"`
	Visit  Visit  `json:"visit"`
	Error  string `json:"error,omitempty"`
	// Unstarted says that Error is why there is no browser at all.
	Unstarted bool `json:"unstarted,omitempty"`
}

// A Lender runs a job's errands in a browser, in the node or in a command.
type Lender struct {
	Path      string            // of the browser's program
	Transport http.RoundTripper // answers all of the browser's requests
	// Unfiltered passes on requests of every kind, for a Transport that decides itself what reaches the origin.
	Unfiltered bool

	browser *Browser
}

// Do runs one errand. The browser lives until ctx ends or the lender is closed.
func (l *Lender) Do(ctx context.Context, e Errand) Answer {
	var err error
	answer := Answer{Serial: e.Serial}
	if e.Fresh || l.browser == nil {
		l.Close()
		o := Options{Path: l.Path, Transport: l.Transport, Secure: []string{web.Site(e.Task.URL)}, Window: e.Watch}
		if l.Unfiltered {
			o.Send = func(*http.Request, []byte) bool { return true }
		}
		l.browser, err = Start(ctx, o)
	}
	switch answer.Unstarted = err != nil; {
	case err != nil:
	case e.Watch:
		answer.Visit, err = l.browser.Watch(ctx, e.Task.URL)
	default:
		answer.Visit, err = l.browser.Visit(ctx, e.Task)
	}
	if err != nil {
		answer.Error = err.Error()
	}
	if err != nil || e.Watch {
		l.Close() // After an error it may have crashed, or hang in the page's script.
	}
	return answer
}

// Close ends the browser, if one is running.
func (l *Lender) Close() {
	if l.browser != nil {
		l.browser.Close()
		l.browser = nil
	}
}
