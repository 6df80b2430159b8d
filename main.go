// Hopcache is a caching HTTP proxy whose misses are served by nearby devices.
package main

import (
	"os"

	"hopcache/internal/cli"
)

func main() { os.Exit(cli.Main(os.Args[1:])) }
