package cli

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"hopcache/internal/config"
	"hopcache/internal/console"
	"hopcache/internal/node"
)

// listenFor outlasts the first round of mDNS and the first repeated beacons.
const listenFor = 4 * time.Second

func newDoctorCommand() *cobra.Command {
	var flags nodeFlags
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Say why no other device, or no way out, is seen",
		Long: `Check the interfaces, the group key, multicast and the uplink, and say what to do
about each fault. If the node is not running, listen to the network for a few
seconds with its settings and key. The exit status is 1 if a check fails.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			findings, err := examineRunning(cmd, &flags)
			if errors.Is(err, errNotRunning) {
				findings, err = examineStopped(cmd, &flags)
			}
			if err != nil {
				return err
			}
			if asJSON {
				err = printJSON(cmd, map[string]any{"findings": findings})
			} else {
				printFindings(cmd, findings)
			}
			if i := slices.IndexFunc(findings, func(f console.Finding) bool { return f.Level == console.LevelFail }); i >= 0 {
				return fmt.Errorf("the %s check failed", findings[i].Check)
			}
			return err
		},
	}
	flags.register(cmd)
	cmd.Flags().StringArrayVar(&flags.set, "set", nil, "try a setting, as `section.key=value`, if the node is not running")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the findings as JSON")
	return cmd
}

func examineRunning(cmd *cobra.Command, flags *nodeFlags) ([]console.Finding, error) {
	c, err := flags.client()
	if err != nil {
		return nil, err
	}
	s, err := settledStatus(cmd, c)
	if err != nil {
		return nil, err
	}
	running := console.Finding{Check: "node", Level: console.LevelOK, Text: fmt.Sprintf("%s is running at %s.", s.Name, c.addr)}
	if len(flags.set) > 0 {
		running.Level, running.Remedy = console.LevelWarn, "--set has no effect on a running node; stop it to try other settings."
	}
	return append([]console.Finding{running}, s.Findings...), nil
}

// examineStopped runs a node of its own for a moment, so that it sees just what
// the real one would. That node serves nobody, and leaves the data directory alone.
func examineStopped(cmd *cobra.Command, flags *nodeFlags) ([]console.Finding, error) {
	cfg, err := flags.load()
	if err != nil {
		return nil, err
	}
	findings := []console.Finding{{
		Check: "node", Level: console.LevelWarn,
		Text:   "hopcache is not running here. What follows is what it would see.",
		Remedy: "Start it with `hopcache`, or for the package with `sudo systemctl start hopcache`.",
	}}
	key, keyErr := groupKey(cfg)
	if keyErr != nil && !cfg.Peer.Open {
		key = config.NewKey()
		findings = append(findings, console.Finding{
			Check: "key", Level: console.LevelWarn, Text: "Listening with a new key, because " + keyErr.Error() + ".",
		})
	}
	dir, err := os.MkdirTemp("", "hopcache-doctor")
	if err != nil {
		return nil, fmt.Errorf("doctor needs a temporary directory: %w", err)
	}
	defer os.RemoveAll(dir)
	cfg.Node.DataDir, cfg.Peer.GroupKey = dir, &key
	cfg.Proxy = config.Proxy{Listen: "127.0.0.1:0", MaxConnections: cfg.Proxy.MaxConnections}
	cfg.HTTPS.Intercept, cfg.Prefetch.Pin = nil, nil
	cfg.Energy.BatteryLevel, cfg.Energy.Reserve = new(0.0), 1
	n, err := node.Start(cfg, zerolog.Nop())
	if err != nil {
		return nil, fmt.Errorf("hopcache is not running, and cannot start: %w", err)
	}
	defer n.Close()

	s, err := settledStatus(cmd, newAPIClient(n.Addr().String()))
	if err != nil {
		return nil, err
	}
	ofTheStandIn := func(f console.Finding) bool { return f.Check == "battery" || f.Check == "cache" }
	return append(findings, slices.DeleteFunc(s.Findings, ofTheStandIn)...), nil
}

// settledStatus gives a node that has only just started the time to meet its neighbours.
func settledStatus(cmd *cobra.Command, c *apiClient) (*console.Status, error) {
	for {
		_, s, err := fetchStatus(cmd, c)
		switch {
		case err != nil:
			return nil, err
		case s.Discovery == nil:
			return nil, fmt.Errorf("the node at %s is another device's; run doctor there", c.addr)
		case time.Duration(s.UptimeSeconds)*time.Second >= listenFor:
			return s, nil
		}
		select {
		case <-cmd.Context().Done():
			return nil, errors.New("interrupted")
		case <-time.After(200 * time.Millisecond):
		}
	}
}

func printFindings(cmd *cobra.Command, findings []console.Finding) {
	var rows [][]string
	for _, f := range findings {
		rows = append(rows, []string{f.Level, f.Check, f.Text})
		if f.Remedy != "" {
			rows = append(rows, []string{"", "", "-> " + f.Remedy})
		}
	}
	printTable(cmd, rows)
}
