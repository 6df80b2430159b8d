package cli

import (
	"errors"
	"net/http"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"hopcache/internal/console"
)

func newPurgeCommand() *cobra.Command {
	var flags nodeFlags
	var req console.Purge
	cmd := &cobra.Command{
		Use:   "purge URL",
		Short: "Remove a page from this device's cache",
		Long: `Remove every variant of a URL from this device's cache, even if it is pinned.
Other devices keep their copies, and may serve them to this one while they are
fresh. To get the origin's newest version, reload the page in a browser instead.`,
		Example: `  hopcache purge http://guide.example/rooms/4.html
  hopcache purge --prefix http://guide.example/rooms/
  hopcache purge --all`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 {
				req.URL = args[0]
			}
			if req.All == (req.URL != "") {
				return usageError{errors.New("give either a URL or --all")}
			}
			c, err := flags.client()
			if err != nil {
				return err
			}
			var done console.Purged
			if err := c.call(cmd.Context(), http.MethodPost, "/api/purge", req, &done); err != nil {
				return err
			}
			if done.Removed == 0 && !req.All {
				printf(cmd, "Nothing removed: the cache does not hold %s\n", printable(req.URL))
				return nil
			}
			printf(cmd, "Removed %s from this device.\n", english.Plural(done.Removed, "object", ""))
			if done.Pinned > 0 {
				printf(cmd, "%s pinned, and will return at the next refresh unless you use `hopcache unpin`.\n", english.Plural(done.Pinned, "was", "were"))
			}
			return nil
		},
	}
	flags.register(cmd)
	cmd.Flags().BoolVar(&req.Prefix, "prefix", false, "remove everything whose URL starts with URL")
	cmd.Flags().BoolVar(&req.All, "all", false, "remove everything that is not pinned")
	cmd.MarkFlagsMutuallyExclusive("prefix", "all")
	return cmd
}
