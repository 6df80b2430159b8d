// Package publish is the operator's side of editions. It makes a draft of a guide
// from its origin, a folder or a capture, checks the draft offline, and has it
// signed. It also carries editions to other sites, as folders of plain files.
//
// The work is done in the node, for the command and the console alike. A node
// that runs as a service can neither read the operator's files nor start a
// browser, so files are uploaded to it and the command lends it a browser.
package publish

import (
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"hopcache/internal/browser"
	"hopcache/internal/config"
	"hopcache/internal/edition"
	"hopcache/internal/web"
)

// Request asks for a guide's next edition.
type Request struct {
	URL string `json:"url"`
	// Upload announces the folder or capture that stands in for the origin.
	Upload *Upload `json:"upload,omitempty"`
	// Record first opens a window, and keeps what the operator visits in it.
	Record bool `json:"record,omitempty"`
	// Rollback signs the edition numbered To again, or with zero the one before this.
	Rollback bool   `json:"rollback,omitempty"`
	To       uint64 `json:"to,omitempty"`
	// Withdraw takes the guide off the devices.
	Withdraw bool `json:"withdraw,omitempty"`

	Now    bool `json:"now,omitempty"`     // Devices on battery fetch it at once.
	DryRun bool `json:"dry_run,omitempty"` // Everything is done but signing.
	Force  bool `json:"force,omitempty"`   // Problems that would stop it do not.
	Lend   bool `json:"lend,omitempty"`    // The caller runs the browser; see [browser.Lender].
	// NoBrowser runs no script, and so finds less and checks less.
	NoBrowser bool `json:"no_browser,omitempty"`

	// Choices join those that are remembered for the guide, or with Forget replace them.
	Choices
	Forget bool `json:"forget,omitempty"`

	// Credentials names the hosts whose replies to a login may enter the edition,
	// and Cookies the cookies that it may set. Neither is remembered.
	Credentials []string `json:"credentials,omitempty"`
	Cookies     []string `json:"cookies,omitempty"`
}

// Choices are what the operator has said about a guide's addresses.
type Choices struct {
	Add     []string `json:"add,omitempty"`     // URLs that nothing leads to
	Without []string `json:"without,omitempty"` // hosts, or the starts of URLs, to leave out
	Posts   []string `json:"posts,omitempty"`   // URLs at which a POST only reads
}

// The states of a [Job].
const (
	Running   = "running"
	Done      = "done"
	Failed    = "failed"
	Cancelled = "cancelled"
)

// The phases of a running [Job].
const (
	Receiving = "receiving" // an upload, in bytes
	Unpacking = "unpacking" // a capture, in bytes
	Storing   = "storing"   // a folder or a capture, in files
	Recording = "recording"
	Capturing = "capturing" // in files
	Checking  = "checking"  // in pages
	Signing   = "signing"
	Copying   = "copying" // an import, in bytes
)

// Job is the progress and the result of publishing or importing.
type Job struct {
	ID    string `json:"id"`
	URL   string `json:"url"`
	State string `json:"state"`
	Error string `json:"error,omitempty"`

	Phase string `json:"phase"`
	Done  int64  `json:"done"`
	Total int64  `json:"total"` // It grows while a site is crawled.
	Read  int64  `json:"read_bytes"`
	// Wanted is set while the job waits for its upload; see [Job.Wants].
	Wanted []byte `json:"wanted,omitempty"`
	// Errand is what the job is waiting for from a lent browser.
	Errand *browser.Errand `json:"errand,omitempty"`

	Problems []Problem `json:"problems,omitempty"`
	Notes    []string  `json:"notes,omitempty"`
	// Checked counts the pages that a browser opened with the origin cut off.
	Checked int      `json:"checked_pages"`
	Changes *Changes `json:"changes,omitempty"`
	// Editions are those that the node now serves through this job.
	Editions []Result `json:"editions,omitempty"`
}

// Result is an edition that a job has ended with.
type Result struct {
	edition.Head
	New bool `json:"new"` // It is false if the node served it already.
}

// Changes compares a draft with the edition that is served.
type Changes struct {
	Since   uint64 `json:"since"` // zero if there is none
	Added   List   `json:"added"`
	Changed List   `json:"changed"`
	Removed List   `json:"removed"`
	Bytes   int64  `json:"bytes"` // what a device with that edition must fetch
}

// List is the first few of some URLs.
type List struct {
	Count int      `json:"count"`
	URLs  []string `json:"urls,omitempty"`
}

const maxListed = 50

func (l *List) add(url string) {
	if l.Count++; len(l.URLs) < maxListed {
		l.URLs = append(l.URLs, url)
	}
}

// Problem is one reason why some of the guide will not work on a tablet.
type Problem struct {
	Why string `json:"why"`
	// Stops says that the edition is not signed with it, unless that is forced.
	Stops bool `json:"stops"`
	List
}

// clean checks a request, and gives its addresses their usual form.
func (r Request) clean() (_ Request, err error) {
	if r.URL, err = cleanURL(r.URL); err != nil {
		return r, err
	}
	chose := len(r.Add)+len(r.Without)+len(r.Posts)+len(r.Credentials)+len(r.Cookies) > 0 || r.Forget
	switch {
	case r.Rollback && (r.Upload != nil || r.Record || chose):
		return r, errors.New("a rollback brings back an edition as it was, so it takes no source and no choice of files")
	case r.Withdraw && (r.Upload != nil || r.Record || chose || r.Rollback || r.DryRun):
		return r, errors.New("--withdraw takes only the guide's URL")
	case r.To != 0 && !r.Rollback:
		return r, errors.New("--to names an edition to go back to; give --rollback with it")
	case r.Record && r.Upload != nil:
		return r, errors.New("--record walks the site itself, so it cannot be given with --from")
	case r.Record && r.NoBrowser:
		return r, errors.New("--record needs a browser")
	case r.Upload != nil && r.Upload.Size < 0:
		return r, errors.New("an upload's size cannot be negative")
	}
	for _, list := range []struct {
		items      *[]string
		takesHosts bool
	}{{&r.Add, false}, {&r.Posts, false}, {&r.Without, true}} {
		*list.items = slices.Clone(*list.items)
		for i, text := range *list.items {
			if strings.HasPrefix(text, "/") {
				text = web.Site(r.URL) + text
			}
			if list.takesHosts && text != "" && !strings.Contains(text, "/") {
				(*list.items)[i] = strings.ToLower(text)
			} else if (*list.items)[i], err = cleanURL(text); err != nil {
				return r, err
			}
		}
	}
	r.Credentials = slices.Clone(r.Credentials)
	for i, text := range r.Credentials {
		r.Credentials[i] = hostOf("//" + strings.TrimPrefix(strings.TrimPrefix(strings.ToLower(text), "https://"), "http://"))
	}
	if r.leavesOut(r.URL) {
		return r, errors.New("--without would leave out the guide's first page")
	}
	return r, nil
}

// cleanURL returns a typed URL as an edition spells it.
func cleanURL(text string) (string, error) {
	site, err := config.ParseSite(text)
	if err != nil {
		return "", err
	}
	return edition.NormalURL(site)
}

// originOf returns the scheme and authority of a URL that has a path.
func hostOf(address string) string {
	u, err := url.Parse(address)
	if err != nil {
		return ""
	}
	return u.Hostname()
}

func (c Choices) leavesOut(address string) bool {
	return slices.ContainsFunc(c.Without, func(item string) bool {
		return strings.Contains(item, "/") && strings.HasPrefix(address, item) || item == hostOf(address)
	})
}

// reads reports whether a request changes nothing, and so may be sent and kept.
func (c Choices) reads(a *ask) bool {
	u, err := url.Parse(a.URL)
	if err != nil {
		return false
	}
	switch op := operationOf(u, a.Header.Get("Content-Type"), a.Body); {
	case op == mutation:
		return false
	case a.Method == http.MethodPost:
		endpoint, _, _ := strings.Cut(a.URL, "?")
		return len(a.Body) <= edition.MaxRequestBody && (op == query || slices.Contains(c.Posts, endpoint) || slices.Contains(c.Posts, a.URL))
	}
	return a.Method == http.MethodGet
}
