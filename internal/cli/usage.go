package cli

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"hopcache/internal/config"
	"hopcache/internal/tomltree"
)

// explainArguments gives each command that takes no argument a refusal that
// says what was probably meant. cobra calls every stray word a command, and
// lets one pass silently after a command that only groups others.
func explainArguments(cmd *cobra.Command) {
	if !cmd.Runnable() {
		cmd.Args = cobra.NoArgs
		cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	}
	if cmd.Args != nil && cmd.Args(cmd, nil) == nil && cmd.Args(cmd, []string{"x"}) != nil {
		cmd.Args, cmd.ValidArgsFunction = noArguments, cobra.NoFileCompletions
	}
	for _, sub := range cmd.Commands() {
		explainArguments(sub)
	}
}

func noArguments(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	arg := args[0]
	if _, err := config.ParseKey(arg); err == nil {
		return errors.New("a group key goes in " + config.KeyVariable + ", or in the config file as peer.group_key")
	}
	switch hasSet := cmd.Flags().Lookup("set") != nil; {
	case strings.Contains(arg, "://") && !cmd.HasParent():
		return errors.New("a URL needs a command: prefetch fetches it, and purge removes it")
	case strings.HasSuffix(arg, ".toml") && cmd.Flags().Lookup("config") != nil:
		return errors.New("name a config file with --config " + shellWord(arg))
	case strings.Contains(arg, "=") && hasSet:
		return errors.New("write each setting as --set section.key=value, with no space around the =")
	case !cmd.HasSubCommands():
		return fmt.Errorf("%s takes no argument; a value with a space in it needs quotes", cmd.Name())
	}
	var names []string
	for _, sub := range cmd.Commands() {
		if slices.Contains(sub.SuggestFor, strings.ToLower(arg)) {
			names = []string{sub.Name()}
			break
		} else if !sub.Hidden {
			names = append(names, sub.Name())
		}
	}
	if best := tomltree.Nearest(arg, names); best != "" {
		names = []string{best}
	}
	if len(names) == 1 {
		return fmt.Errorf("unknown command %q; did you mean `%s %s`?", arg, cmd.CommandPath(), names[0])
	}
	return fmt.Errorf("unknown command %q; use one of %s", arg, strings.Join(names, ", "))
}

// explainFlag rewords pflag's errors for people who are no programmers.
func explainFlag(cmd *cobra.Command, err error) error {
	if bad, ok := errors.AsType[*pflag.InvalidValueError](err); ok {
		if _, ok := errors.AsType[*strconv.NumError](err); ok && strings.Contains(bad.GetFlag().Value.Type(), "int") {
			return fmt.Errorf("--%s needs a whole number, not %q", bad.GetFlag().Name, bad.GetValue())
		}
	}
	missing, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok {
		return err
	}
	name, dashes := missing.GetSpecifiedName(), "--"
	if letters := missing.GetSpecifiedShortnames(); letters != "" {
		name, _, _ = strings.Cut(letters, "=")
		dashes = "-"
	}
	var names []string
	cmd.Flags().VisitAll(func(f *pflag.Flag) { names = append(names, f.Name) })
	best := tomltree.Nearest(name, names)
	if name == "port" && slices.Contains(names, "listen") {
		best = "listen"
	}
	if best != "" {
		return fmt.Errorf("unknown flag %s%s; did you mean --%s?", dashes, name, best)
	}
	for _, setting := range config.Names() {
		key := strings.ReplaceAll(name, "-", "_")
		if slices.Contains(names, "set") && (setting == key || strings.HasSuffix(setting, "."+key)) {
			return fmt.Errorf("unknown flag %s%s; did you mean --set %s=VALUE?", dashes, name, setting)
		}
	}
	return fmt.Errorf("unknown flag %s%s", dashes, name)
}
