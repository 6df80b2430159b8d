// Package prefetch fills the cache ahead of need: it crawls sites, keeps pinned
// ones up to date, and fetches the pages that were queued while offline. All of
// it goes through the cache and the ladder, as a browser's requests do.
package prefetch

import (
	"errors"
	"net/http"
	"time"

	"hopcache/internal/browser"
)

// Limits. Past one, the request or the crawl ends with a message that names it.
const (
	maxFiles     = 100_000   // in one crawl, and in one list
	maxCaptured  = 1_000_000 // what Capture may be asked for instead
	maxRedirects = 10
	maxJobs      = 16 // running at once
	maxQueue     = 1000
	maxProblems  = 100             // listed for one job; the rest are counted
	maxUnsized   = 5 * time.Minute // for a body that states no length
	keptJobs     = 50              // finished ones
)

var (
	// ErrNotPinned is a name that no pin has.
	ErrNotPinned = errors.New("not pinned")
	// ErrBusy is a request that would pass the limit on jobs or on the queue.
	ErrBusy = errors.New("too much is waiting")
)

type id = [16]byte

// Cache is the proxy and its store, as the crawler needs them.
type Cache interface {
	// Fetch follows no redirect, and decodes the body.
	Fetch(*http.Request) (*http.Response, Result, error)
	ID(url string) ([16]byte, error)
	// Holds reports whether the whole object is stored.
	Holds([16]byte) bool
	Size() int64
	// Fits reports whether a body of this size has room beside what is pinned.
	Fits(size int64) bool
	// DiskError says why nothing can be stored, and is empty if all is well.
	DiskError() string
	Pin(set string, id [16]byte) error
	// Unpin releases the set's objects for which keep is false.
	Unpin(set string, keep func([16]byte) bool)
	PinSets() []string
}

// RefusedError is an error of [Cache.Fetch] that trying again will not mend.
type RefusedError struct{ Reason string }

func (e RefusedError) Error() string { return e.Reason }

// Result says how a fetch was answered.
type Result struct {
	Source string // local, zone, peer, base or origin
	Stored bool
	Why    string // why it is not stored, or is of no use offline
	// Validated is a stored file that its source has confirmed, so that its body did not travel.
	Validated bool
	// Tunnelled is a stored file that browsers will not get, since its host is not intercepted.
	Tunnelled bool
}

// Request asks for one site, or for a list of pages, with their assets.
type Request struct {
	URL  string   `json:"url,omitempty"`
	URLs []string `json:"urls,omitempty"`
	// Name is what a list is called; a site is called by its URL.
	Name string `json:"name,omitempty"`
	Pin  bool   `json:"pin,omitempty"`
	// Refresh checks each file with its origin rather than take a cached copy.
	Refresh bool `json:"refresh,omitempty"`
	// MaxDepth is how many links to follow from a named page. Unset, it is the
	// node's setting for a site, and 0 for a list.
	MaxDepth *int  `json:"max_depth,omitempty"`
	MaxBytes int64 `json:"max_bytes,omitempty"` // 0: the node's setting
	MaxFiles int   `json:"max_files,omitempty"` // 0: the most allowed
	// Browser has the pages with scripts visited: by [Config.Visit], or else by
	// the caller, who must then follow the job and answer each [Job.Visit].
	Browser bool `json:"browser,omitempty"`
	// Seeds are more URLs that a site is thought to need, for [Capture]. One that is gone is no error.
	Seeds []string `json:"-"`
}

// The states of a job, and of a pin by its last job.
const (
	Waiting    = "waiting" // a pin that has not been tried yet, or that waits for a charger
	Running    = "running"
	Done       = "done"
	Incomplete = "incomplete" // some files are held, and Error says why not all
	Failed     = "failed"
	Cancelled  = "cancelled"
)

// Job is one crawl's progress.
type Job struct {
	ID    string `json:"id"`
	Name  string `json:"name"`
	Pin   bool   `json:"pin"`
	State string `json:"state"`
	Error string `json:"error,omitempty"`

	Found   int            `json:"found"`   // URLs met so far
	Checked int            `json:"checked"` // of those, the ones dealt with
	Files   int            `json:"files"`   // of those, the ones now in the cache
	Bytes   int64          `json:"bytes"`
	Sources map[string]int `json:"sources"`  // Files, by where they came from
	Kept    int            `json:"kept"`     // old copies that could not be refreshed
	TooDeep int            `json:"too_deep"` // pages past the limit on depth

	Visit   *browser.Task `json:"visit,omitempty"` // what it waits for; see [Manager.Visited]
	Visited int           `json:"visited"`         // pages that a browser has walked

	// Whole says that the crawl reached its end, and that it lacks only what Gaps name.
	Whole bool  `json:"whole"`
	Gaps  []Gap `json:"gaps,omitempty"`

	Problems     []Problem `json:"problems"` // the first of them
	ProblemCount int       `json:"problem_count"`

	Started  time.Time `json:"started"`
	Finished time.Time `json:"finished,omitzero"`
}

// Problem is a file that is not held, or will not serve offline.
type Problem struct {
	URL string `json:"url"`
	Why string `json:"why"`
}

// Pin is a site or a list that is never evicted.
type Pin struct {
	Name       string    `json:"name"`
	FromConfig bool      `json:"from_config"`
	State      string    `json:"state"`
	Error      string    `json:"error,omitempty"`
	Gaps       []Gap     `json:"gaps,omitempty"`
	Files      int       `json:"files"`
	Bytes      int64     `json:"bytes"`
	Refreshed  time.Time `json:"refreshed,omitzero"` // when it was last fetched whole
	Next       time.Time `json:"next,omitzero"`      // zero: never
}

// Queued is a page that is to be fetched when a way out returns.
type Queued struct {
	URL   string    `json:"url"`
	Added time.Time `json:"added"`
	Error string    `json:"error,omitempty"` // of the last try
}
