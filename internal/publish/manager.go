package publish

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"hopcache/internal/browser"
	"hopcache/internal/config"
	"hopcache/internal/edition"
	"hopcache/internal/fleet"
)

// Config holds the parts of the node that publishing needs.
type Config struct {
	Dir      string // for what is remembered of each guide, and for uploads
	Editions *edition.Manager
	Fleet    *fleet.Fleet
	Settings func() *config.Config
	FreeDisk func() int64 // in bytes, or zero if that is unknown
	// Fetch asks an origin, through a base station if need be, and decodes the
	// body. It follows no redirect. source is as in Cache-Status.
	Fetch func(*http.Request) (resp *http.Response, source string, err error)
	Log   zerolog.Logger
}

var (
	// ErrBusy is a request that comes while another job runs.
	ErrBusy = errors.New("one thing is published or imported at a time")
	// ErrNoJob is a call for a job that is not the running one.
	ErrNoJob = errors.New("that job is not running; the node may have restarted")
)

// Manager runs one job at a time, and keeps the last one's result. It is safe
// for concurrent use.
type Manager struct {
	cfg Config

	mu     sync.Mutex // guards what follows
	last   *run
	closed bool
}

// New returns a manager, which is idle until it is given a job.
func New(cfg Config) *Manager {
	m := &Manager{cfg: cfg}
	_ = os.RemoveAll(m.tempDir()) // A crash may have left an upload.
	return m
}

func (m *Manager) tempDir() string { return filepath.Join(m.cfg.Dir, "upload") }

// Close stops the running job and waits for it.
func (m *Manager) Close() {
	m.mu.Lock()
	m.closed = true
	last := m.last
	m.mu.Unlock()
	if last != nil {
		last.cancel()
		<-last.done
	}
}

// A run is one job's work.
type run struct {
	Config
	req     Request
	tempDir string
	cancel  func()
	done    chan struct{}

	uploads chan upload
	answers chan browser.Answer

	mu        sync.Mutex // guards what follows
	job       Job
	polled    time.Time         // when somebody last asked for the job by its ID
	transport http.RoundTripper // answers the lent browser
	errands   int
}

// Start begins to publish.
func (m *Manager) Start(req Request) (Job, error) {
	req, err := req.clean()
	if err == nil {
		err = m.cfg.Fleet.CanSign()
	}
	if err != nil {
		return Job{}, err
	}
	switch {
	case req.Rollback:
		return m.launch(req, Signing, (*run).rollBack)
	case req.Withdraw:
		return m.launch(req, Signing, (*run).withdraw)
	case req.Upload != nil:
		return m.launch(req, Receiving, (*run).publish)
	}
	return m.launch(req, Capturing, (*run).publish)
}

func (m *Manager) launch(req Request, phase string, work func(*run, context.Context) error) (Job, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed {
		return Job{}, errors.New("the node is shutting down")
	}
	if m.last != nil {
		if job := m.last.snapshot(); job.State == Running {
			return Job{}, fmt.Errorf("%w, and the node is %s %s; wait for that, or stop it in the console", ErrBusy, job.Phase, job.URL)
		}
	}
	ctx, cancel := context.WithCancel(context.Background())
	r := &run{
		Config: m.cfg, req: req, tempDir: m.tempDir(), cancel: cancel, done: make(chan struct{}),
		uploads: make(chan upload), answers: make(chan browser.Answer, 1), polled: time.Now(),
		job: Job{ID: strings.ToLower(rand.Text()[:12]), URL: req.URL, State: Running, Phase: phase},
	}
	m.last = r
	job := r.job
	go func() {
		defer close(r.done)
		defer cancel()
		err := work(r, ctx)
		r.finish(err, ctx.Err() != nil)
	}()
	return job, nil
}

func (r *run) finish(err error, cancelled bool) {
	r.update(func(j *Job) {
		switch j.Errand = nil; {
		case err == nil:
			j.State = Done
		case cancelled:
			j.State, j.Error = Cancelled, "it was stopped; what has been fetched is kept for the next try"
		default:
			j.State, j.Error = Failed, err.Error()
			r.Log.Warn().Err(err).Str("guide", j.URL).Msg("no new edition")
		}
	})
}

func (m *Manager) find(id string) *run {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.last != nil && m.last.snapshot().ID == id {
		return m.last
	}
	return nil
}

// Job returns the job with that ID, if it is the latest.
func (m *Manager) Job(id string) (Job, bool) {
	r := m.find(id)
	if r == nil {
		return Job{}, false
	}
	r.mu.Lock()
	r.polled = time.Now()
	r.mu.Unlock()
	return r.snapshot(), true
}

// Cancel stops a job and waits for it.
func (m *Manager) Cancel(id string) {
	if r := m.find(id); r != nil {
		r.cancel()
		<-r.done
	}
}

// Overview is what the console shows of publishing.
type Overview struct {
	Job    *Job    `json:"job"` // the latest
	Guides []Guide `json:"guides"`
}

// Guide is a published guide.
type Guide struct {
	edition.Head
	Earlier []uint64 `json:"earlier"` // the editions that a rollback can name, newest first
}

// Overview returns the published guides and the latest job.
func (m *Manager) Overview() Overview {
	o := Overview{Guides: []Guide{}}
	for _, doc := range m.cfg.Fleet.Documents() {
		if head, err := headOf(doc); err == nil && !Withdraws(head) {
			g := Guide{Head: head, Earlier: []uint64{}}
			for _, earlier := range m.cfg.Editions.History(head.URL) {
				if earlier.Index != head.Index && !Withdraws(earlier) {
					g.Earlier = append(g.Earlier, earlier.Number)
				}
			}
			o.Guides = append(o.Guides, g)
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.last != nil {
		o.Job = new(m.last.snapshot())
	}
	return o
}

// Withdraws reports whether a head takes its guide off the devices.
func Withdraws(head edition.Head) bool { return head.Index == edition.Ref{} }

func headOf(doc fleet.Document) (edition.Head, error) {
	if !strings.HasPrefix(doc.Name, edition.DocumentPrefix) {
		return edition.Head{}, errors.New("it is not an edition")
	}
	return edition.ParseHead(doc.Body)
}

func (r *run) snapshot() Job {
	r.mu.Lock()
	defer r.mu.Unlock()
	job := r.job
	job.Problems, job.Notes, job.Editions = slices.Clone(job.Problems), slices.Clone(job.Notes), slices.Clone(job.Editions)
	return job
}

func (r *run) update(change func(*Job)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change(&r.job)
}

func (r *run) progress(phase string, done, total int64) {
	r.update(func(j *Job) { j.Phase, j.Done, j.Total = phase, done, total })
}

func (r *run) note(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	r.update(func(j *Job) {
		if !slices.Contains(j.Notes, text) {
			j.Notes = append(j.Notes, text)
		}
	})
}

// maxProblems bounds the reasons that are told apart.
const maxProblems = 50

// problem adds URLs to the problem with that reason.
func (r *run) problem(stops bool, why string, urls ...string) {
	r.update(func(j *Job) {
		i := slices.IndexFunc(j.Problems, func(p Problem) bool { return p.Why == why && p.Stops == stops })
		if i < 0 && len(j.Problems) >= maxProblems {
			why = "other faults"
			i = slices.IndexFunc(j.Problems, func(p Problem) bool { return p.Why == why && p.Stops == stops })
		}
		if i < 0 {
			i, j.Problems = len(j.Problems), append(j.Problems, Problem{Why: why, Stops: stops})
		}
		for _, url := range urls {
			j.Problems[i].add(url)
		}
	})
}

// abandonedAfter is how long a job waits for a caller that no longer asks for it.
const abandonedAfter = 20 * time.Second

// await returns what the job's caller delivers on c. A caller that was killed
// must not keep the next one out for good.
func await[T any](ctx context.Context, r *run, c <-chan T) (value T, err error) {
	for {
		select {
		case value = <-c:
			return value, nil
		case <-ctx.Done():
			return value, ctx.Err()
		case <-time.After(abandonedAfter / 4):
		}
		r.mu.Lock()
		silence := time.Since(r.polled)
		r.mu.Unlock()
		if silence > abandonedAfter {
			r.cancel()
		}
	}
}
