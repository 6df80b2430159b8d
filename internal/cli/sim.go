package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"hopcache/internal/sim"
	"hopcache/policy"
)

const maxSimRuns = 10_000

type simFlags struct {
	sim.Experiment
	trace, plot  string
	panels       []string
	asJSON, show bool
}

func newSimCommand() *cobra.Command {
	var f simFlags
	cmd := &cobra.Command{
		Use:   "sim",
		Short: "Compare caching schemes on a simulated radio",
		Long: `Runs the real protocol code on a simulated radio, and compares schemes by the
share of requests served, delay and modelled energy. The same seed gives the
same output.

Schemes: ` + strings.Join(policy.Schemes(), ", "),
		Example: `  hopcache sim --scenario clir --scheme adaptive,ladder,clir --runs 5
  hopcache sim --scenario dpip --sweep devices.cache=30KB,150KB,270KB --plot dpip.svg
  hopcache sim --scenario museum --show > my-site.toml`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&f.Scenario, "scenario", "museum", "a TOML file, or the `NAME` of one of "+strings.Join(sim.Scenarios(), ", "))
	flags.StringSliceVar(&f.Schemes, "scheme", []string{"adaptive", "ladder", "simplecache"}, "the `SCHEMES` to compare, with commas between, or all")
	flags.Uint64Var(&f.Seed, "seed", 1, "seed `N` of the first run; further runs count up")
	flags.IntVar(&f.Runs, "runs", 3, "make `N` runs of each scheme")
	flags.StringArrayVar(&f.Changes, "set", nil, "change the scenario, as `section.key=value`; may be repeated")
	flags.StringVar(&f.Sweep, "sweep", "", "repeat for each value of a setting, as `section.key=a,b,c`")
	flags.StringVar(&f.trace, "trace", "", "take the requests from a CSV `FILE` with the columns seconds,object_id,bytes")
	flags.BoolVar(&f.asJSON, "json", false, "print JSON in place of the table")
	flags.StringVar(&f.plot, "plot", "", "also write an SVG plot to `FILE`")
	flags.StringSliceVar(&f.panels, "panels", sim.DefaultPanels(), "the `FIGURES` to plot, by their names in the JSON")
	flags.BoolVar(&f.show, "show", false, "print the scenario's TOML, as a start for your own, and run nothing")
	_ = cmd.RegisterFlagCompletionFunc("scenario", cobra.FixedCompletions(sim.Scenarios(), cobra.ShellCompDirectiveDefault))
	_ = cmd.RegisterFlagCompletionFunc("scheme", cobra.FixedCompletions(policy.Schemes(), cobra.ShellCompDirectiveNoFileComp))
	return cmd
}

// settle checks the flags and folds them into the experiment.
func (f *simFlags) settle() error {
	var schemes []string
	for _, given := range f.Schemes {
		names := strings.Fields(strings.ToLower(given))
		if slices.Contains(names, "all") {
			names = policy.Schemes()
		}
		for _, name := range names {
			if !slices.Contains(schemes, name) {
				schemes = append(schemes, name)
			}
		}
	}
	f.Schemes = schemes
	if f.trace != "" {
		quoted, _ := json.Marshal(f.trace) // a JSON string is a TOML string
		f.Changes = append(f.Changes, "workload.trace="+string(quoted))
	}
	switch {
	case len(f.Schemes) == 0:
		return errors.New("--scheme needs at least one scheme, or all")
	case f.Runs < 1 || f.Runs > maxSimRuns:
		return fmt.Errorf("--runs must be from 1 to %d", maxSimRuns)
	case len(f.panels) == 0:
		return errors.New("--panels needs at least one figure")
	case f.plot != "" && !strings.HasSuffix(strings.ToLower(f.plot), ".svg"):
		return errors.New("--plot writes SVG; give a name that ends in .svg")
	}
	return sim.CheckPanels(f.panels)
}

func (f *simFlags) run(cmd *cobra.Command) error {
	if f.show {
		text, err := sim.Source(f.Scenario)
		printf(cmd, "%s", text)
		return err
	}
	if err := f.settle(); err != nil {
		return usageError{err}
	}
	if !f.asJSON {
		f.Progress = simProgress(cmd)
	}
	if os.Getenv("GOGC") == "" {
		defer debug.SetGCPercent(debug.SetGCPercent(sim.GCPercent))
	}
	report, err := f.Run(cmd.Context())
	if cmd.Context().Err() != nil {
		return errors.New("interrupted")
	}
	if err != nil {
		return err
	}
	// The figures come first, so that a plot that cannot be written does not lose them.
	if f.asJSON {
		out := json.NewEncoder(cmd.OutOrStdout())
		out.SetIndent("", "  ")
		err = out.Encode(report)
	} else {
		_, err = fmt.Fprint(cmd.OutOrStdout(), report.Table())
	}
	if err != nil || f.plot == "" {
		return err
	}
	svg, err := report.SVG(f.panels)
	if err != nil {
		return err
	}
	return os.WriteFile(f.plot, svg, 0o644)
}

// simProgress shows a bar on a terminal, and elsewhere a line for each tenth of the runs.
func simProgress(cmd *cobra.Command) func(done, total int) {
	out := cmd.ErrOrStderr()
	if file, ok := out.(*os.File); !ok || !term.IsTerminal(int(file.Fd())) {
		return func(done, total int) {
			if done > 0 && done*10/total > (done-1)*10/total {
				fmt.Fprintf(out, "simulated %d of %d runs\n", done, total)
			}
		}
	}
	var bar *progressbar.ProgressBar
	return func(done, total int) {
		if bar == nil {
			bar = progressbar.NewOptions(total, progressbar.OptionSetWriter(out), progressbar.OptionSetDescription("simulating"),
				progressbar.OptionShowCount(), progressbar.OptionClearOnFinish(), progressbar.OptionSetRenderBlankState(true))
		}
		_ = bar.Set(done)
	}
}
