// Package cli is the command line: one file for each command.
package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"
	"unicode"

	"github.com/spf13/cobra"

	"hopcache/internal/config"
)

// Exit statuses.
const (
	exitFailure = 1
	exitUsage   = 2
)

// Main runs the command line and returns the exit status. The first interrupt
// cancels the command's context; a second one ends the process.
func Main(args []string) int {
	signals := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signals = append(signals, syscall.SIGHUP)
	}
	ctx, stop := signal.NotifyContext(context.Background(), signals...)
	defer stop()
	context.AfterFunc(ctx, stop)
	root := newRootCommand()
	root.SetArgs(args)
	return execute(ctx, root)
}

func execute(ctx context.Context, root *cobra.Command) int {
	started := false
	root.PersistentPreRun = func(*cobra.Command, []string) { started = true }
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	for line := range strings.SplitSeq(err.Error(), "\n") {
		if line = strings.TrimSpace(line); line != "" {
			root.PrintErrln("hopcache:", printable(line))
		}
	}
	if _, wrongUse := errors.AsType[usageError](err); wrongUse || !started {
		root.PrintErrf("Run `%s --help` for the usage.\n", cmd.CommandPath())
		return exitUsage
	}
	return exitFailure
}

// usageError is a command line that is wrong in a way that cobra cannot see.
type usageError struct{ error }

func newRootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false
	cobra.MousetrapHelpText = "" // a double click on Windows runs the proxy
	root := serving(&cobra.Command{Args: cobra.NoArgs})
	root.Use = "hopcache"
	root.Short = "A caching proxy whose misses are served by nearby devices"
	root.Long = `hopcache is a caching HTTP proxy for devices that are near each other. A request
is answered from this device's cache, else from a neighbour's, else through
whichever device has an uplink. With no command, it runs the proxy.`
	root.Version = buildVersion()
	root.SetVersionTemplate(versionLine() + "\n")
	root.SilenceErrors, root.SilenceUsage = true, true
	root.AddCommand(commands()...)
	root.InitDefaultCompletionCmd()
	root.SetFlagErrorFunc(explainFlag)
	explainArguments(root)
	return root
}

// nodeFlags are the flags that say which node a command runs or talks to.
type nodeFlags struct {
	file, listen, dataDir string
	name                  string
	set                   []string
}

// register adds --config, --listen and --data-dir to cmd.
func (f *nodeFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.Var(word{&f.file}, "config", "read settings from `FILE` (default: "+strings.Join(config.DefaultFiles(), ", else ")+")")
	flags.Var(word{&f.listen}, "listen", "the proxy listens on `ADDR` (default "+config.DefaultListen+")")
	flags.Var(word{&f.dataDir}, "data-dir", "the cache and the keys are in `DIR` (default "+config.Default().Node.DataDir+")")
	_ = cmd.MarkFlagFilename("config", "toml")
	_ = cmd.MarkFlagDirname("data-dir")
}

// registerSettings adds --name and --set, for commands that run or check a node.
func (f *nodeFlags) registerSettings(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.name, "name", "", "the `NAME` that neighbours see (default: the host's name)")
	cmd.Flags().StringArrayVar(&f.set, "set", nil, "change any setting, as `section.key=value`; may be repeated")
	_ = cmd.RegisterFlagCompletionFunc("set", func(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
		names := config.Names()
		for i := range names {
			names[i] += "="
		}
		return names, cobra.ShellCompDirectiveNoSpace | cobra.ShellCompDirectiveNoFileComp
	})
}

// word is a flag that cannot be empty. A script's unset variable would
// otherwise mean the default, and so another node.
type word struct{ text *string }

func (w word) String() string { return *w.text }
func (word) Type() string     { return "string" }

func (w word) Set(s string) error {
	if *w.text = s; s == "" {
		return errors.New("give it a value, or leave it out")
	}
	return nil
}

// load reads the settings: flags beat the environment, which beats the file.
func (f *nodeFlags) load() (*config.Config, error) {
	src := config.Sources{File: f.file, GroupKey: os.Getenv(config.KeyVariable)}
	for _, assignment := range f.set {
		src.Flags = append(src.Flags, config.Flag{Name: "--set", Assignment: assignment})
	}
	for _, flag := range [][3]string{
		{"--listen", "proxy.listen", f.listen},
		{"--data-dir", "node.data_dir", f.dataDir},
		{"--name", "node.name", f.name},
	} {
		if flag[2] != "" {
			src.Flags = append(src.Flags, config.Flag{Name: flag[0], Assignment: flag[1] + "=" + flag[2]})
		}
	}
	return config.Load(src)
}

// printable escapes whatever could move the cursor, recolour a terminal or
// reorder its text. URLs and peer names come from strangers.
func printable(s string) string {
	var b strings.Builder
	for _, r := range s {
		if unicode.IsGraphic(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	return b.String()
}

// printf writes to the command's standard output; cobra's own Printf writes to
// standard error.
func printf(cmd *cobra.Command, format string, args ...any) {
	_, _ = fmt.Fprintf(cmd.OutOrStdout(), format, args...)
}
