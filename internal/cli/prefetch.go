package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"hopcache/internal/browser"
	"hopcache/internal/config"
	"hopcache/internal/prefetch"
	"hopcache/internal/textfile"
)

type prefetchFlags struct {
	nodeFlags
	request   prefetch.Request
	list      string
	depth     int
	maxBytes  string
	asJSON    bool
	browser   string
	noBrowser bool
}

func newPrefetchCommand() *cobra.Command {
	var f prefetchFlags
	cmd := &cobra.Command{
		Use:        "prefetch [--pin] URL... | --file FILE",
		SuggestFor: []string{"pin", "fetch", "get", "download", "crawl"},
		Short:      "Fetch a site, or a list of pages, before it is needed",
		Long: `Have the running node fetch the pages under URL's path, and all that they need to
be shown. With --file, fetch the listed pages and what they need. Files come from
neighbours where they can. Run it again to resume, or to refresh a whole pin.

If Chromium or Chrome is installed, it walks the pages that have scripts, to see what
those load. It submits no form. What cannot be held is named, with what to do about it.`,
		Example: `  hopcache prefetch --pin https://guide.example/tour/
  hopcache prefetch --file pages.txt`,
		RunE: f.run,
	}
	f.register(cmd)
	flags := cmd.Flags()
	flags.BoolVar(&f.request.Pin, "pin", false, "never evict it, serve it offline, and refresh it on a schedule")
	flags.StringVarP(&f.list, "file", "f", "", "read URLs from `FILE`, one on each line; - is standard input")
	flags.BoolVar(&f.request.Refresh, "refresh", false, "check each file with its origin rather than take a cached copy")
	flags.IntVar(&f.depth, "depth", 0, "follow at most `N` links from a named page (default: prefetch.max_depth; 0 for a list)")
	flags.StringVar(&f.maxBytes, "max-bytes", "", "stop at this `SIZE`, like 200MiB (default: prefetch.max_bytes)")
	flags.IntVar(&f.request.MaxFiles, "max-files", 0, "stop at `N` files (default 100000)")
	flags.StringVar(&f.browser, "browser", "", "walk the pages with this `PROGRAM` (default: prefetch.browser)")
	flags.BoolVar(&f.noBrowser, "no-browser", false, "only read the files; run no script")
	cmd.MarkFlagsMutuallyExclusive("browser", "no-browser")
	flags.BoolVar(&f.asJSON, "json", false, "print the result as JSON")
	return cmd
}

func (f *prefetchFlags) run(cmd *cobra.Command, args []string) error {
	requests, err := f.requests(cmd, args)
	if err != nil {
		return err
	}
	client, err := f.client()
	if err != nil {
		return err
	}
	lent, err := f.findBrowser(client)
	if err != nil {
		return err
	}
	var failures []error
	for _, req := range requests {
		job, err := follow(cmd, client, req, lent)
		if err != nil {
			return err
		}
		if f.asJSON {
			_ = json.NewEncoder(cmd.OutOrStdout()).Encode(job)
		} else {
			printJob(cmd, job)
		}
		if job.State != prefetch.Done {
			failures = append(failures, fmt.Errorf("%s: %s", job.Name, job.Error), stillPinned(cmd.Context(), client, job))
		}
	}
	return errors.Join(failures...)
}

// findBrowser returns nil if there is to be no browser pass.
func (f *prefetchFlags) findBrowser(client *apiClient) (*lentBrowser, error) {
	cfg, err := f.load()
	if err != nil || f.noBrowser {
		return nil, err
	}
	path, err := browser.Find(cmp.Or(f.browser, cfg.Prefetch.Browser))
	if errors.Is(err, browser.ErrNotFound) {
		return nil, nil // the result says so, if the site needed one
	} else if err != nil {
		return nil, fmt.Errorf("%w; see --browser and prefetch.browser, or pass --no-browser", err)
	}
	return &lentBrowser{Lender: browser.Lender{Path: path}, cfg: cfg, client: client}, nil
}

func (f *prefetchFlags) requests(cmd *cobra.Command, args []string) ([]prefetch.Request, error) {
	if f.depth < 0 || f.request.MaxFiles < 0 {
		return nil, usageError{errors.New("--depth and --max-files cannot be negative")}
	}
	if cmd.Flags().Changed("depth") {
		f.request.MaxDepth = &f.depth
	}
	if f.maxBytes != "" {
		var err error
		if f.request.MaxBytes, err = config.ParseSize(f.maxBytes); err != nil {
			return nil, usageError{fmt.Errorf("--max-bytes: %w", err)}
		}
	}
	if f.list != "" {
		args = append(args, f.list)
	}
	if len(args) == 0 {
		return nil, usageError{errors.New("name a site's URL, or a list of URLs with --file")}
	}
	var requests []prefetch.Request
	for _, arg := range args {
		req := f.request
		var err error
		if arg == f.list || arg == "-" || isFile(arg) {
			req.Name, req.URLs, err = readList(cmd, arg)
		} else if req.URL, err = config.ParseSite(arg); err != nil && !strings.Contains(arg, "://") {
			err = fmt.Errorf("%w (nor is it a file with a list of URLs)", err)
		}
		if err != nil {
			return nil, err
		}
		requests = append(requests, req)
	}
	return requests, nil
}

func isFile(name string) bool {
	info, err := os.Stat(name)
	return err == nil && !info.IsDir()
}

// readList returns the name that a list is pinned under, and its URLs.
func readList(cmd *cobra.Command, file string) (name string, urls []string, err error) {
	var text string
	if file == "-" {
		file = "standard input"
		text, err = textfile.ReadFrom(file, cmd.InOrStdin())
	} else {
		name, _ = filepath.Abs(file)
		text, err = textfile.Read(file)
	}
	if err != nil {
		return "", nil, err
	}
	urls, notes, err := prefetch.ParseList(file, text)
	for _, note := range notes[:min(len(notes), 10)] {
		cmd.PrintErrln("note:", printable(note))
	}
	return name, urls, err
}

// follow starts a job and watches it to its end. An interrupt stops the job.
func follow(cmd *cobra.Command, client *apiClient, req prefetch.Request, lent *lentBrowser) (job prefetch.Job, err error) {
	ctx := context.WithoutCancel(cmd.Context())
	req.Browser = lent != nil
	err = client.call(ctx, http.MethodPost, "/api/prefetch", req, &job)
	if err != nil && strings.Contains(err.Error(), `unknown field "browser"`) {
		cmd.PrintErrln("warning: the running node is older than this command, and cannot use a browser; restart it")
		req.Browser = false
		err = client.call(ctx, http.MethodPost, "/api/prefetch", req, &job)
	}
	if err != nil {
		return job, err
	}
	// A visit runs beside the polling, which tells the node that its browser is still there.
	var visits sync.WaitGroup
	visitCtx, stopVisit := context.WithCancel(ctx)
	defer func() { stopVisit(); visits.Wait(); lent.close() }()
	visiting := ""
	bar := progressbar.NewOptions(1, progressbar.OptionSetWriter(cmd.ErrOrStderr()), progressbar.OptionSetVisibility(isTerminal(cmd.ErrOrStderr())),
		progressbar.OptionSetWidth(24), progressbar.OptionSetPredictTime(false), progressbar.OptionSetElapsedTime(false), progressbar.OptionClearOnFinish())
	defer func() { _ = bar.Finish() }()
	path := "/api/prefetch/" + job.ID
	for wait := 5 * time.Millisecond; job.State == prefetch.Running; wait = min(2*wait, 200*time.Millisecond) {
		if task := job.Visit; task != nil && lent != nil && task.URL != visiting {
			visits.Wait()
			visiting, wait = task.URL, 5*time.Millisecond
			visits.Go(func() {
				report := lent.visit(visitCtx, *task)
				if client.call(visitCtx, http.MethodPost, path+"/visit", report, nil) != nil {
					_ = client.call(visitCtx, http.MethodPost, path+"/visit", prefetch.Report{URL: task.URL, Error: "the node did not take its findings"}, nil)
				}
			})
		}
		// The total grows as pages are read, so the bar must not end early.
		bar.ChangeMax(max(job.Found, job.Checked+1))
		doing := ""
		if job.Visit != nil {
			doing = fmt.Sprintf(", page %d in the browser", job.Visited+1)
		}
		bar.Describe(fmt.Sprintf("%d of %d files, %9s%s", job.Checked, job.Found, humanize.IBytes(uint64(job.Bytes)), doing))
		_ = bar.Set(job.Checked)
		select {
		case <-cmd.Context().Done():
			err := client.call(ctx, http.MethodDelete, path, nil, nil)
			return job, cmp.Or(err, fmt.Errorf("stopped after %s; run the same command to resume", english.Plural(job.Files, "file", "")))
		case <-time.After(wait):
		}
		job = prefetch.Job{} // decoding keeps what the reply leaves out
		if err := client.call(ctx, http.MethodGet, path, nil, &job); errors.Is(err, errNotRunning) || errors.Is(err, errHungUp) {
			return job, errors.New("the node has stopped; it takes this job up again when it starts")
		} else if err != nil {
			return job, err
		}
	}
	return job, nil
}

// printProblems gives each reason once: one cause often strikes a whole site.
func printProblems(cmd *cobra.Command, job prefetch.Job) {
	const examples = 5
	var reasons []string
	urls := map[string][]string{}
	for _, p := range job.Problems {
		if urls[p.Why] == nil && p.Why != job.Error {
			reasons = append(reasons, p.Why)
		}
		urls[p.Why] = append(urls[p.Why], p.URL)
	}
	for _, why := range reasons {
		cmd.PrintErrf("warning: %s\n", printable(why))
		for _, url := range urls[why][:min(len(urls[why]), examples)] {
			cmd.PrintErrf("    %s\n", printable(url))
		}
		if more := len(urls[why]) - examples; more > 0 {
			cmd.PrintErrf("    and %d more\n", more)
		}
	}
	if more := job.ProblemCount - len(job.Problems); more > 0 {
		cmd.PrintErrf("warning: and problems with %s more\n", english.Plural(more, "file", ""))
	}
}

func printGaps(cmd *cobra.Command, gaps []prefetch.Gap) {
	for _, gap := range gaps {
		cmd.PrintErrf("warning: %s\n", printable(gap.Cause))
		for _, example := range gap.Examples {
			cmd.PrintErrf("    %s\n", printable(example))
		}
		cmd.PrintErrf("  what to do: %s\n", printable(gap.Remedy))
	}
}

func printJob(cmd *cobra.Command, job prefetch.Job) {
	printProblems(cmd, job)
	printGaps(cmd, job.Gaps)
	if job.Files == 0 {
		return
	}
	// "Pinned" is a promise that it works offline.
	verb := "Fetched"
	switch {
	case job.State != prefetch.Done && job.Pin:
		verb = "Kept only part of"
	case job.State != prefetch.Done:
		verb = "Fetched part of"
	case job.Pin && len(job.Gaps) > 0:
		verb = "Kept, but may not work offline,"
	case job.Pin:
		verb = "Pinned"
	}
	printf(cmd, "%s %s: %s, %s\n", verb, printable(job.Name), english.Plural(job.Files, "file", ""), humanize.IBytes(uint64(job.Bytes)))
	for _, source := range []struct {
		count int
		what  string
	}{
		{job.Sources["local"], "already here (--refresh checks them with the origin)"},
		{job.Sources["zone"] + job.Sources["peer"], "from other devices' caches"},
		{job.Sources["base"], "from the origin, through a base station"},
		{job.Sources["origin"], "from the origin"},
		{job.Visited, english.PluralWord(job.Visited, "page", "") + " walked in a browser"},
		{job.Kept, "could not be refreshed; the old copies are kept"},
		{job.TooDeep, "more pages lie beyond the limit on depth; see --depth"},
	} {
		if source.count > 0 {
			printf(cmd, "%8d %s\n", source.count, source.what)
		}
	}
}

// stillPinned says that the node goes on with a pin that failed, if it does.
func stillPinned(ctx context.Context, client *apiClient, job prefetch.Job) error {
	var list struct{ Pins []prefetch.Pin }
	if job.Pin && !job.Whole && client.call(ctx, http.MethodGet, "/api/prefetch", nil, &list) == nil {
		for _, pin := range list.Pins {
			if pin.Name == job.Name && !pin.Next.IsZero() && !pin.FromConfig {
				return fmt.Errorf("the pin stays, and the node will try again; `hopcache unpin %s` ends that", shellWord(job.Name))
			}
		}
	}
	return nil
}

func newUnpinCommand() *cobra.Command {
	var flags nodeFlags
	cmd := &cobra.Command{
		Use:   "unpin URL|FILE...",
		Short: "Let a pinned site or list be evicted again",
		Long: `Stop keeping and refreshing what prefetch --pin was given. The files stay in the
cache until their room is needed; purge removes them at once.`,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return usageError{errors.New("name the site's URL, or the list's file, as it was pinned")}
			}
			client, err := flags.client()
			if err != nil {
				return err
			}
			for _, name := range args {
				if isFile(name) {
					name, _ = filepath.Abs(name)
				}
				if err := client.call(cmd.Context(), http.MethodPost, "/api/unpin", map[string]string{"url": name}, nil); err != nil {
					return err
				}
				printf(cmd, "Unpinned %s\n", printable(name))
			}
			return nil
		},
	}
	flags.register(cmd)
	return cmd
}
