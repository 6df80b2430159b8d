package cli

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"hopcache/internal/console"
)

func newLsCommand() *cobra.Command {
	var flags nodeFlags
	var asJSON, pinned bool
	var limit int
	cmd := &cobra.Command{
		Use:   "ls [TEXT]",
		Short: "List what the cache holds",
		Long: `List the cached objects, the last requested first, or only those whose URL holds
TEXT. When the cache is full, the object with the lowest W is evicted.`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if limit < 0 {
				return usageError{errors.New("--limit cannot be negative; 0 lists everything")}
			}
			c, err := flags.client()
			if err != nil {
				return err
			}
			query := url.Values{"q": args, "limit": {strconv.Itoa(limit)}, "pinned": {strconv.FormatBool(pinned)}}
			var list console.Listing
			if err := c.call(cmd.Context(), http.MethodGet, "/api/cache?"+query.Encode(), nil, &list); err != nil {
				return err
			}
			switch {
			case asJSON:
				return printJSON(cmd, list)
			case len(list.Objects) > 0:
				printTable(cmd, objectRows(list.Objects))
			case len(args) > 0 || pinned:
				cmd.PrintErrln("Nothing in the cache matches.")
			default:
				cmd.PrintErrln("The cache is empty.")
			}
			if more := list.Total - len(list.Objects); more > 0 {
				cmd.PrintErrf("%d more are not shown.\n", more)
			}
			return nil
		},
	}
	flags.register(cmd)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON, with the terms of W")
	cmd.Flags().BoolVar(&pinned, "pinned", false, "list pinned objects only")
	cmd.Flags().IntVar(&limit, "limit", 0, "list at most `N` objects (default: all)")
	return cmd
}

func objectRows(objects []console.Object) [][]string {
	rows := [][]string{{"SIZE", "FRESH FOR", "W", "NOTES", "URL"}}
	for _, o := range objects {
		size, fresh, w := o.Size, "stale", "-"
		if o.TTLSeconds > 0 {
			fresh = roughly(time.Duration(o.TTLSeconds) * time.Second)
		}
		if o.Terms != nil {
			w = fmt.Sprintf("%.2f", o.Terms.W)
		}
		var notes []string
		if o.Pinned {
			notes = append(notes, "pinned")
		}
		if !o.Complete {
			size, notes = o.Bytes, append(notes, "partial")
		}
		if !o.Shared {
			notes = append(notes, "unshared")
		}
		if notes == nil {
			notes = []string{"-"}
		}
		rows = append(rows, []string{byteSize(size), fresh, w, strings.Join(notes, ","), o.URL})
	}
	return rows
}

func roughly(d time.Duration) string {
	switch {
	case d >= 48*time.Hour:
		return fmt.Sprintf("%.0fd", d.Hours()/24)
	case d >= 2*time.Hour:
		return fmt.Sprintf("%.0fh", d.Hours())
	case d >= 2*time.Minute:
		return fmt.Sprintf("%.0fm", d.Minutes())
	}
	return fmt.Sprintf("%.0fs", d.Seconds())
}
