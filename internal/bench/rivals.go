package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"hopcache/internal/testnet"
)

// squidConfig keeps every object in memory, which is Squid at its fastest.
const squidConfig = `http_access allow all
cache_mem 1024 MB
maximum_object_size_in_memory 4 MB
client_db off
digest_generation off
`

// squidSibling makes Squid ask one neighbour by ICP, however near the origin is.
// Without a fixed timeout it gives up on a busy neighbour after 5 ms.
func squidSibling(name, neighbour string) string {
	return fmt.Sprintf(`visible_hostname %s
icp_port 3130
icp_access allow all
log_icp_queries off
icp_query_timeout 2000
minimum_direct_hops 0
minimum_direct_rtt 0
cache_peer %s sibling %s 3130 no-digest no-netdb-exchange
`, name, neighbour, siblingPort)
}

const siblingPort = "3128"

// startNginx starts a caching proxy for one origin, with a worker for each core.
func startNginx(t testnet.T, host *testnet.Host, address, origin string) {
	dir := t.TempDir()
	config := filepath.Join(dir, "nginx.conf")
	must(t, os.WriteFile(config, fmt.Appendf(nil, `daemon off;
worker_processes auto;
pid nginx.pid;
events { worker_connections 1024; }
http {
	access_log off;
	sendfile on;
	tcp_nopush on;
	keepalive_requests 100000000;
	open_file_cache max=1000;
	client_body_temp_path temp;
	proxy_temp_path temp;
	fastcgi_temp_path temp;
	uwsgi_temp_path temp;
	scgi_temp_path temp;
	proxy_cache_path cache keys_zone=objects:8m inactive=1d use_temp_path=off;
	server {
		listen %s reuseport;
		location / {
			proxy_pass %s;
			proxy_cache objects;
		}
	}
}
`, address, origin), 0o600))
	cmd := exec.Command(testnet.Need(t, "nginx"), "-p", dir, "-c", config, "-e", "stderr")
	testnet.Unprivileged(cmd)
	host.Start("nginx", cmd)
	host.WaitListening(address)
}
