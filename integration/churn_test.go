package integration

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"hopcache/internal/testnet"
)

// crowd is nodes that walk about a square, among base stations that stand
// still. Distances are in radio ranges.
type crowd struct {
	*mesh
	names  []string // the base stations first
	bases  int
	side   float64
	random *rand.Rand
	at, to [][2]float64

	mu     sync.Mutex
	epochs []map[[2]int]bool // the links after each step
}

const crowdStep = 3 * time.Second

func newCrowd(t *testing.T, size, bases int, set ...string) *crowd {
	c := &crowd{mesh: newMesh(t, testnet.IPv4, "", ""), bases: bases, side: math.Sqrt(float64(size)) * 0.62, random: rand.New(rand.NewPCG(1, 2))}
	for i := range size {
		name := fmt.Sprint("n", i)
		c.names, c.at, c.to = append(c.names, name), append(c.at, c.somewhere()), append(c.to, c.somewhere())
		if c.hosts[name] = c.Add(name)[0]; i < bases {
			c.inet.Connect(c.hosts[name], testnet.DefaultRoute)
		}
	}
	c.step()
	c.start(set...)
	for i, name := range c.names {
		if c.pathLasted(i, 0) {
			c.online(name)
		}
	}
	return c
}

func (c *crowd) somewhere() [2]float64 {
	return [2]float64{c.side * c.random.Float64(), c.side * c.random.Float64()}
}

// step moves each walker a sixth of a range, and returns how many links that changed.
func (c *crowd) step() (changed int) {
	const stride = 1.0 / 6
	links, pairs := map[[2]int]bool{}, [][2]*testnet.Host{}
	for i := range c.at {
		p, q := &c.at[i], c.to[i]
		if d := math.Hypot(q[0]-p[0], q[1]-p[1]); d < stride {
			c.to[i] = c.somewhere()
		} else if i >= c.bases {
			*p = [2]float64{p[0] + (q[0]-p[0])*stride/d, p[1] + (q[1]-p[1])*stride/d}
		}
		for j, o := range c.at[:i] {
			near := math.Hypot(o[0]-p[0], o[1]-p[1]) < 1
			if near {
				links[[2]int{i, j}], links[[2]int{j, i}] = true, true
				pairs = append(pairs, [2]*testnet.Host{c.hosts[c.names[i]], c.hosts[c.names[j]]})
			}
			if len(c.epochs) > 0 && near != c.epochs[len(c.epochs)-1][[2]int{i, j}] {
				changed++
			}
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.SetLinks(pairs)
	c.epochs = append(c.epochs, links)
	return changed
}

func (c *crowd) epoch() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.epochs) - 1
}

// pathLasted reports whether one path has joined a node to a base station since an epoch.
func (c *crowd) pathLasted(node, since int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	reached := []int{node}
	for k := 0; k < len(reached); k++ {
		for j := range c.names {
			broke := slices.ContainsFunc(c.epochs[since:], func(links map[[2]int]bool) bool { return !links[[2]int{reached[k], j}] })
			if !broke && !slices.Contains(reached, j) {
				reached = append(reached, j)
			}
		}
	}
	return slices.Min(reached) < c.bases
}

// browse has walkers make ten requests a second for a time, half of them for
// popular objects, and calls each after every step. It counts the requests for
// which a path lasted, and those of them that were served.
func (c *crowd) browse(length time.Duration, each func()) (served, possible int) {
	var requests sync.WaitGroup
	var mu sync.Mutex
	var changed int
	const every = 100 * time.Millisecond
	ticker := time.NewTicker(every)
	defer ticker.Stop()
	for tick := range length / every {
		if <-ticker.C; tick%(crowdStep/every) == 0 {
			changed += c.step()
			each()
		}
		i, path := c.bases+c.random.IntN(len(c.names)-c.bases), c.newPath()
		if tick%2 == 0 {
			path = fmt.Sprint("/popular", c.random.IntN(40))
		}
		n := *c.nodes[c.names[i]] // a copy, since each may restart it
		requests.Go(func() {
			const size = 20000
			since := c.epoch()
			r := n.Curl(fmt.Sprint(c.origin.URL, path, "?size=", size))
			if r.OK() && !bytes.Equal(r.Body, testnet.Body(path, size)) {
				c.t.Errorf("%s got a wrong body: %v", n.Name, r)
			}
			mu.Lock()
			defer mu.Unlock()
			if !c.pathLasted(i, since) {
				return
			}
			if possible++; r.OK() {
				served++
			} else {
				c.t.Logf("%s, in step %d: %v", n.Name, since, r)
			}
		})
	}
	requests.Wait()
	c.t.Logf("%d links changed; served %d of the %d requests for which a path lasted", changed, served, possible)
	return served, possible
}

// Not parallel: thirty nodes would starve the other tests.
func TestThirtyNodesOnTheMove(t *testing.T) {
	length := 4 * crowdStep
	if testnet.Long() {
		length = 3 * time.Minute
	}
	served, possible := newCrowd(t, 30, 2).browse(length, func() {})
	if possible < int(length/time.Second)*5 || served*100 < possible*99 {
		t.Errorf("served %d of %d", served, possible)
	}
}
