// Command conformance runs the http-cache-tests suite through a freshly built
// hopcache, prints each test that fails, and fails below the project's floor.
//
//	go run ./internal/conformance            # hopcache
//	go run ./internal/conformance -squid     # Squid, for comparison
//	go run ./internal/conformance -test ID   # one test, with its exchanges
//
// It needs Node.js and network namespaces, since the suite's server listens on
// every address. The suite is installed from npm into the user's cache directory.
package main

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"hopcache/internal/testnet"
)

const (
	suiteName    = "http-cache-tests"
	suiteVersion = "0.4.5"
	originAddr   = "127.0.0.1:8000"
)

// floor is the least number of tests of each kind that must pass.
var floor = map[string]int{"required": 135, "optimal": 76}

var (
	squid  = flag.Bool("squid", false, "measure Squid instead, with no floor")
	only   = flag.String("test", "", "run only the test with this `id`, and show its requests and responses")
	checks = flag.Bool("checks", false, "also list the informational checks answered with no")
)

func main() {
	flag.Parse()
	suite, err := install()
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(testnet.Main(func() int {
		if err := testnet.Run(func(t testnet.T) { run(t, suite) }); err != nil {
			fmt.Fprintln(os.Stderr, err)
			return 1
		}
		return 0
	}))
}

// install returns the suite's directory, fetching it the first time.
func install() (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	release := suiteName + "@" + suiteVersion
	prefix := filepath.Join(cache, "hopcache-tests", release)
	suite := filepath.Join(prefix, "node_modules", suiteName)
	// npm writes its lock file last.
	if _, err := os.Stat(filepath.Join(prefix, "package-lock.json")); err == nil {
		return suite, nil
	}
	out, err := exec.Command("npm", "install", "--prefix", prefix, "--ignore-scripts", "--no-audit", "--no-fund", release).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("install %s with npm: %w\n%s", release, err, out)
	}
	return suite, nil
}

func run(t testnet.T, suite string) {
	h := testnet.NewHost(t, "conformance")
	node := func(env []string, args ...string) *exec.Cmd {
		cmd := exec.Command(testnet.Need(t, "node"), append([]string{"--no-warnings"}, args...)...)
		cmd.Dir, cmd.Env = suite, append(testnet.Environ(t.TempDir()), env...)
		return cmd
	}
	output := func(cmd *exec.Cmd) []byte {
		var out bytes.Buffer
		cmd.Stdout, cmd.Stderr = &out, os.Stderr
		p := h.Start(cmd.String(), cmd)
		testnet.Wait(t, 5*time.Minute, "the suite to end (does a request hang?)", p.Exited)
		return out.Bytes()
	}

	var tests []test
	list := `import groups from './tests/index.mjs'; console.log(JSON.stringify(groups.flatMap(g => g.tests)))`
	if err := json.Unmarshal(output(node(nil, "--input-type=module", "--eval", list)), &tests); err != nil {
		t.Fatalf("list the suite's tests: %v", err)
	}

	server := node([]string{"npm_config_protocol=http", "npm_config_port=8000", "npm_config_pidfile=" + os.DevNull}, "server/server.mjs")
	server.Stdout = new(bytes.Buffer)
	h.Start("the suite's server", server)
	h.WaitListening(originAddr)

	var proxy string
	if *squid {
		proxy = h.FreeAddr()
		h.StartSquid(proxy, "http_access allow localhost")
	} else {
		proxy = h.StartNode("cache").Addr
	}
	out := output(node([]string{"npm_config_base=http://" + startShim(h, proxy), "npm_package_config_id=" + *only}, "cli.mjs"))
	if *only != "" {
		fmt.Printf("%s", out)
		return
	}

	var results map[string]json.RawMessage
	if err := json.Unmarshal(out, &results); err != nil {
		t.Fatalf("read the suite's results: %v\n%.2000s", err, out)
	}
	if *checks {
		score(tests, results, "check", os.Stdout)
	}
	var summary string
	for _, kind := range []string{"required", "optimal"} {
		passed, total := score(tests, results, kind, os.Stdout)
		summary += fmt.Sprintf("%-8s %d/%d\n", kind, passed, total)
		if !*squid && passed < floor[kind] {
			t.Errorf("%d %s tests pass, fewer than %d", passed, kind, floor[kind])
		}
	}
	fmt.Print("\n", summary)
}
