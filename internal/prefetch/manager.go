package prefetch

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"hopcache/internal/browser"
	"hopcache/internal/config"
)

// Config describes a [Manager].
type Config struct {
	config.Prefetch
	File  string // keeps pins, the queue and unfinished jobs across restarts
	Cache Cache
	// Guard marks the context of a request for a host that a page chose.
	Guard func(context.Context) context.Context
	// WayOut reports whether an uplink is in reach, ours or a peer's. It is
	// polled only while something waits for one.
	WayOut func() bool
	// Power is asked as the files of a scheduled crawl arrive, and again whenever
	// PowerChanged says that a large update may have stopped waiting.
	Power        func() Power
	PowerChanged <-chan struct{}
	// Visit, if it is set, is the browser for requests that ask for one.
	Visit func(context.Context, browser.Task) (browser.Visit, error)
	// Pinned reports whether any pin has the object. Without it nothing joins a pin.
	Pinned func([16]byte) bool
	// Snapshots may be nil. A pin then serves the newest copy of each file.
	Snapshots Snapshots
	Log       zerolog.Logger
}

// Manager runs crawls, on request and on schedule. It is safe for concurrent use.
type Manager struct {
	cfg    Config
	ctx    context.Context
	cancel context.CancelFunc
	wg     sync.WaitGroup
	wake   chan struct{} // tells the scheduler that something has changed

	loads        chan load       // from [Manager.Loaded]
	waitingLoads map[string]load // by URL; only joinLoads touches it
	jobEnded     chan struct{}   // tells joinLoads to try those again

	mu    sync.Mutex // guards the rest; never held while fetching
	pins  map[string]*pinned
	queue []*queued
	jobs  []*job   // the oldest first
	saved [32]byte // the checksum of what was last written, to spare the flash
}

// cause says who wanted a job.
type cause int

const (
	byUser cause = iota
	bySchedule
	byQueue
)

type job struct {
	*crawl
	asked  Request // before the node's limits were filled in
	cause  cause
	cancel context.CancelFunc
	done   chan struct{}
	ended  bool // guarded by Manager.mu
}

// New reads the saved state, resumes the jobs that a shutdown cut short, and
// starts the scheduler.
func New(cfg Config) (*Manager, error) {
	m := &Manager{cfg: cfg, wake: make(chan struct{}, 1), pins: map[string]*pinned{}}
	m.loads, m.waitingLoads, m.jobEnded = make(chan load, maxWaitingLoads), map[string]load{}, make(chan struct{}, 1)
	unfinished, err := m.load()
	if err != nil {
		return nil, err
	}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	m.mu.Lock()
	defer m.mu.Unlock()
	m.reconcile()
	m.adoptPins()
	for _, req := range unfinished {
		m.launch(req, byUser)
	}
	m.wg.Go(m.schedule)
	m.wg.Go(m.joinLoads)
	return m, nil
}

// Close stops every job and waits for it. The next [New] takes them up again.
func (m *Manager) Close() {
	m.mu.Lock()
	m.cancel()
	m.mu.Unlock()
	m.wg.Wait()
}

func (r Request) urls() []string {
	if r.URL != "" {
		return []string{r.URL}
	}
	return r.URLs
}

// clean checks a request, and gives it its URLs' usual form and its name.
func (r Request) clean() (Request, error) {
	switch {
	case (r.URL == "") == (len(r.URLs) == 0):
		return r, errors.New("name one URL, or a list of them")
	case len(r.URLs) > maxFiles || r.MaxFiles > maxFiles:
		return r, fmt.Errorf("one job takes at most %d files; split it", maxFiles)
	case r.MaxDepth != nil && *r.MaxDepth < 0, r.MaxBytes < 0, r.MaxFiles < 0:
		return r, errors.New("a limit cannot be negative")
	case len(r.Name) > maxURL:
		return r, fmt.Errorf("a name has at most %d bytes", maxURL)
	}
	urls := slices.Clone(r.urls())
	for i, text := range urls {
		var err error
		if urls[i], err = cleanURL(text); err != nil {
			return r, err
		}
	}
	if r.URL != "" {
		r.URL, r.Name = urls[0], urls[0]
	} else {
		r.URLs, r.Name = urls, cmp.Or(r.Name, fmt.Sprintf("%s and %d more", urls[0], len(urls)-1))
	}
	return r, nil
}

// Start begins a crawl. If one of that name is running, it returns that one.
// Pinning what is already pinned whole refreshes it.
func (m *Manager) Start(req Request) (Job, error) {
	req, err := req.clean()
	if err != nil {
		return Job{}, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if j := m.running(req.Name, req.Pin); j != nil {
		if j.ration != nil {
			j.ration.urgent.Store(true)
		}
		return j.snapshot(), nil
	}
	if m.ctx.Err() != nil {
		return Job{}, errors.New("the node is shutting down")
	}
	if m.count(func(j *job) bool { return !j.ended }) >= maxJobs {
		return Job{}, fmt.Errorf("%w: %d jobs are running; wait for one to end", ErrBusy, maxJobs)
	}
	if req.Pin {
		p := m.pin(req.Name)
		p.Request = req
		p.Request.Refresh, p.Request.Browser = false, false
		req.Refresh = req.Refresh || p.State == Done || p.Whole
	}
	j := m.launch(req, byUser)
	m.save()
	return j.snapshot(), nil
}

func (m *Manager) running(name string, pin bool) *job {
	for _, j := range m.jobs {
		if !j.ended && j.cause != byQueue && j.req.Name == name && j.req.Pin == pin {
			return j
		}
	}
	return nil
}

func (m *Manager) count(match func(*job) bool) (n int) {
	for _, j := range m.jobs {
		if match(j) {
			n++
		}
	}
	return n
}

// newCrawl fills in the node's limits.
func newCrawl(cfg Config, req Request, why cause) *crawl {
	req.MaxBytes = cmp.Or(req.MaxBytes, cfg.MaxBytes, cfg.Cache.Size())
	req.MaxFiles = cmp.Or(req.MaxFiles, maxFiles)
	if req.MaxDepth == nil {
		if req.MaxDepth = new(0); req.URL != "" {
			req.MaxDepth = new(cfg.MaxDepth)
		}
	}
	c := &crawl{
		cache: cfg.Cache, guard: cfg.Guard, req: req, maxAge: maxAge(cfg.Refresh, req, why),
		job: Job{
			ID: strings.ToLower(rand.Text()[:12]), Name: req.Name, Pin: req.Pin, State: Running,
			Sources: map[string]int{}, Problems: []Problem{}, Started: now(),
		},
	}
	if req.Browser {
		c.visit = cfg.Visit
	}
	return c
}

// Capture runs one crawl to its end, with no [Manager] and no saved state. Of
// cfg it uses the limits, Cache, Guard and Visit. progress may be nil.
func Capture(ctx context.Context, cfg Config, req Request, progress func(Job)) (Job, error) {
	limit := min(req.MaxFiles, maxCaptured)
	req.MaxFiles = min(limit, maxFiles)
	req, err := req.clean()
	if err != nil {
		return Job{}, err
	}
	req.MaxFiles = limit
	c, done := newCrawl(cfg, req, byUser), make(chan struct{})
	for _, seed := range req.Seeds {
		c.memory.Sightings = append(c.memory.Sightings, sighting{URL: seed, Page: req.urls()[0], CORS: true, Joined: true})
	}
	go func() {
		defer close(done)
		c.run(ctx)
		if req.Pin {
			c.releasePins(ctx.Err() != nil)
		}
		state, why, _ := c.conclude(ctx.Err() != nil)
		c.end(state, why)
	}()
	for {
		select {
		case <-done:
			return c.snapshot(), nil
		case <-time.After(200 * time.Millisecond):
			if progress != nil {
				progress(c.snapshot())
			}
		}
	}
}

// launch starts a job's goroutine. The caller holds mu.
func (m *Manager) launch(req Request, why cause) *job {
	ctx, cancel := context.WithCancel(m.ctx)
	j := &job{asked: req, cause: why, cancel: cancel, done: make(chan struct{}), crawl: newCrawl(m.cfg, req, why)}
	j.asked.Browser = false // whoever lent it will be gone after a restart
	if req.Browser && j.visit == nil {
		j.borrowBrowser()
	}
	if p := m.pins[req.Name]; p != nil && req.Pin {
		if j.memory = p.Memory; why == bySchedule {
			j.ration = &ration{power: m.cfg.Power}
			j.ration.spent.Store(p.Spent)
		}
	}
	surplus := m.count(func(j *job) bool { return j.ended }) - keptJobs
	m.jobs = append(slices.DeleteFunc(m.jobs, func(old *job) bool {
		// Retries replace each other, or a day offline would be all the history.
		drop := old.ended && (surplus > 0 || old.cause != byUser && old.req.Name == req.Name)
		if drop {
			surplus--
		}
		return drop
	}), j)
	m.wg.Go(func() {
		defer close(j.done)
		defer cancel()
		m.distrustOlderCopies(j.crawl)
		j.run(ctx)
		m.finish(j, ctx.Err() != nil)
	})
	return j
}

// maxAge is how many seconds old, or stale, a copy that a job takes may be.
func maxAge(refresh time.Duration, req Request, why cause) int64 {
	switch interval := int64(cmp.Or(refresh, 24*time.Hour).Seconds()); {
	case !req.Refresh:
		return interval
	case why == bySchedule:
		return interval / 4 // one tablet's refresh then serves the rest, whose turns come soon after
	}
	return 0
}

func (m *Manager) finish(j *job, cancelled bool) {
	if m.ctx.Err() != nil {
		return // it stays in the file as unfinished
	}
	if j.req.Pin {
		j.releasePins(cancelled)
	}
	state, why, retry := j.conclude(cancelled)
	if err := m.switchPin(j.crawl); err != nil {
		j.update(func(j *Job) { j.Whole = false })
		state, why, retry = Incomplete, "it was fetched, but cannot be recorded as whole: "+err.Error(), true
	}
	remembered := j.remember(state != Failed && !cancelled && !j.ration.ranOut())
	m.mu.Lock()
	defer m.mu.Unlock()
	if p := m.pins[j.req.Name]; p != nil && j.req.Pin {
		p.Memory = remembered
		p.settle(j.ration, retry)
	}
	j.ended = true
	j.end(state, why)
	result := j.snapshot()
	news := j.cause == byUser || !retry
	switch {
	case j.cause == byQueue:
		m.finishQueued(result, retry)
	case j.req.Pin:
		news = m.finishPin(result, retry) || news
	}
	m.save()
	m.signal()
	select {
	case m.jobEnded <- struct{}{}:
	default:
	}

	level := zerolog.DebugLevel
	if news && (state == Done || state == Cancelled || j.ration.ranOut()) {
		level = zerolog.InfoLevel
	} else if news {
		level = zerolog.WarnLevel
	}
	m.cfg.Log.WithLevel(level).Str("name", result.Name).Int("files", result.Files).Int64("bytes", result.Bytes).
		Msg(strings.TrimSuffix("prefetch "+state+": "+why, ": "))
}

// end publishes the result, and frees what only the crawl needed.
func (c *crawl) end(state, why string) {
	c.update(func(j *Job) { j.State, j.Error, j.Finished, j.TooDeep = state, why, now(), len(c.tooDeep) })
	c.progress, c.memory = nil, memory{}
}

func (m *Manager) find(id string) *job {
	m.mu.Lock()
	defer m.mu.Unlock()
	if i := slices.IndexFunc(m.jobs, func(j *job) bool { return j.job.ID == id }); i >= 0 {
		return m.jobs[i]
	}
	return nil
}

// Job returns a running or recent job.
func (m *Manager) Job(id string) (Job, bool) {
	if j := m.find(id); j != nil {
		j.lender.heard()
		return j.snapshot(), true
	}
	return Job{}, false
}

// Jobs returns the running and recent jobs, the newest first.
func (m *Manager) Jobs() []Job {
	m.mu.Lock()
	defer m.mu.Unlock()
	jobs := make([]Job, 0, len(m.jobs))
	for _, j := range slices.Backward(m.jobs) {
		jobs = append(jobs, j.snapshot())
	}
	return jobs
}

// Cancel stops a job and waits for it. What it has fetched stays in the cache.
func (m *Manager) Cancel(id string) bool {
	j := m.find(id)
	if j != nil {
		j.cancel()
		<-j.done
	}
	return j != nil
}

// Pins returns the pins by name.
func (m *Manager) Pins() []Pin {
	m.mu.Lock()
	defer m.mu.Unlock()
	pins := make([]Pin, 0, len(m.pins))
	for _, name := range slices.Sorted(maps.Keys(m.pins)) {
		p := m.pins[name].Pin
		if m.running(name, true) != nil {
			p.State = Running
		} else if m.waitsForCharger(m.pins[name]) {
			p.State, p.Error, p.Next = Waiting, whyWaiting(m.cfg.Power()), time.Time{}
		}
		pins = append(pins, p)
	}
	return pins
}

// now has no monotonic reading: a schedule must count the time spent asleep.
func now() time.Time { return time.Now().Round(0) }
