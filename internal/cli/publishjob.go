package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"hopcache/internal/archive"
	"hopcache/internal/browser"
	"hopcache/internal/publish"
)

// A jobWatcher follows a job that publishes or imports. It sends the job its
// files, lends it a browser, and stops it at an interrupt.
type jobWatcher struct {
	cmd     *cobra.Command
	client  *apiClient
	files   []archive.File
	browser string // the program, if there is one
}

// detached is for the calls that must be made after an interrupt too.
func detached(cmd *cobra.Command) context.Context { return context.WithoutCancel(cmd.Context()) }

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func (w *jobWatcher) run(route string, req any) (job publish.Job, err error) {
	if err := w.client.call(detached(w.cmd), http.MethodPost, route, req, &job); err != nil {
		return job, err
	}
	route = "/api/publish/" + job.ID
	// The node learns of an interrupt first, or it would take the ended browser for a faulty one.
	ctx, cancel := context.WithCancel(detached(w.cmd))
	lender := &browser.Lender{Path: w.browser, Unfiltered: true, Transport: publish.RelayTransport(func(ctx context.Context, request io.Reader) (io.ReadCloser, error) {
		return w.client.stream(ctx, http.MethodPut, route+"/request", "message/http", request)
	})}
	var helpers sync.WaitGroup
	defer func() {
		cancel()
		helpers.Wait()
		lender.Close()
	}()
	failed := make(chan error, 1)
	bar := newPhaseBar(w.cmd)
	defer bar.clear()
	var lending sync.Mutex // An errand can come while the answer to the last is still being sent.
	for began, serial := time.Now(), 0; job.State == publish.Running; {
		if job.Wanted != nil && w.files != nil {
			files := job.Wants(w.files)
			w.files = nil
			helpers.Go(func() {
				if err := w.upload(ctx, route+"/files", files); err != nil {
					failed <- err
				}
			})
		}
		if errand := job.Errand; errand != nil && errand.Serial != serial {
			serial = errand.Serial
			if errand.Watch {
				bar.clear()
				w.cmd.PrintErrln("Walk through the guide in the window that opens, and close it when you are done.")
			}
			helpers.Go(func() {
				lending.Lock()
				defer lending.Unlock()
				if answer := lender.Do(ctx, *errand); w.cmd.Context().Err() == nil {
					if w.client.call(ctx, http.MethodPost, route+"/answer", answer, nil) != nil {
						answer = browser.Answer{Serial: errand.Serial, Error: "it asked for more than can be reported"}
						_ = w.client.call(ctx, http.MethodPost, route+"/answer", answer, nil) // The next poll tells if the node is gone.
					}
				}
			})
		}
		bar.show(job.Phase, job.Done, job.Total, job.Read)
		method := http.MethodGet
		var failure error
		select {
		case <-w.cmd.Context().Done():
			method = http.MethodDelete
		case failure = <-failed:
			method = http.MethodDelete
		case <-time.After(min(time.Millisecond+time.Since(began)/20, 50*time.Millisecond)):
		}
		job = publish.Job{}
		if err := w.client.call(ctx, method, route, nil, &job); errors.Is(err, errNotRunning) || errors.Is(err, errHungUp) {
			return job, errors.New("the node has stopped; start it, and run this command again")
		} else if err != nil || failure != nil {
			return job, cmp.Or(failure, err)
		}
	}
	return job, nil
}

// upload returns an error only if the files cannot be read. The node's own
// refusals show in the job.
func (w *jobWatcher) upload(ctx context.Context, route string, files []archive.File) error {
	r, pipe := io.Pipe()
	form, written := multipart.NewWriter(pipe), make(chan error, 1)
	go func() {
		err := publish.WriteUpload(form, files)
		if written <- err; err == nil || errors.Is(err, io.ErrClosedPipe) {
			pipe.Close()
		}
	}()
	// After a failure the request stays open, so that the node does not report the cut in its place.
	context.AfterFunc(ctx, func() { r.Close() })
	go func() {
		if reply, err := w.client.stream(ctx, http.MethodPut, route, form.FormDataContentType(), r); err == nil {
			reply.Close()
		}
	}()
	if err := <-written; !errors.Is(err, io.ErrClosedPipe) {
		return err
	}
	return nil
}

// stream makes a call whose bodies may be of any size, and may take any time.
func (c *apiClient) stream(ctx context.Context, method, path, contentType string, body io.Reader) (io.ReadCloser, error) {
	req, err := http.NewRequestWithContext(ctx, method, "http://"+c.addr+path, body)
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", contentType)
	resp, err := c.http.Transport.RoundTrip(req)
	if err != nil {
		return nil, fmt.Errorf("asking the node at %s: %w", c.addr, err)
	}
	if resp.StatusCode == http.StatusOK {
		return resp.Body, nil
	}
	defer resp.Body.Close()
	var refusal struct{ Error string }
	_ = json.NewDecoder(io.LimitReader(resp.Body, 1<<20)).Decode(&refusal)
	return nil, errors.New(cmp.Or(refusal.Error, resp.Status))
}

// A phaseBar is one progress bar for each phase of a job in turn.
type phaseBar struct {
	cmd   *cobra.Command
	mu    sync.Mutex
	bar   *progressbar.ProgressBar
	phase string
}

func newPhaseBar(cmd *cobra.Command) *phaseBar { return &phaseBar{cmd: cmd} }

func (b *phaseBar) show(phase string, done, total, read int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !isTerminal(b.cmd.ErrOrStderr()) {
		return
	}
	if b.bar == nil || phase != b.phase {
		b.clearLocked()
		b.phase, b.bar = phase, progressbar.NewOptions(1, progressbar.OptionSetWriter(b.cmd.ErrOrStderr()), progressbar.OptionSetWidth(24), progressbar.OptionThrottle(50*time.Millisecond),
			progressbar.OptionSetPredictTime(false), progressbar.OptionSetElapsedTime(false), progressbar.OptionClearOnFinish())
	}
	var text string
	switch phase {
	case publish.Capturing:
		text = fmt.Sprintf("capturing %d of %d files, %9s", done, total, humanize.IBytes(uint64(read)))
	case publish.Storing:
		text = fmt.Sprintf("storing %d of %d files", done, total)
	case publish.Checking:
		text = fmt.Sprintf("checking page %d of %d offline", min(done+1, total), total)
	case publish.Recording:
		text = fmt.Sprintf("recording, %9s so far", humanize.IBytes(uint64(read)))
	case publish.Signing:
		text = phase
	default:
		text = fmt.Sprintf("%s %9s of %s", phase, humanize.IBytes(uint64(done)), humanize.IBytes(uint64(total)))
	}
	b.bar.ChangeMax64(max(total, done+1)) // The total may still grow, so the bar must not end early.
	b.bar.Describe(text)
	_ = b.bar.Set64(done)
}

func (b *phaseBar) clear() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.clearLocked()
}

func (b *phaseBar) clearLocked() {
	if b.bar != nil {
		_ = b.bar.Finish()
		b.bar = nil
	}
}
