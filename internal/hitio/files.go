package hitio

import (
	"os"
	"sync/atomic"
	"time"
)

const (
	// Below minBody, a copy costs less than the second system call.
	minBody = 16 << 10
	// A body gets a file once it has been sent this often in a second.
	greatDemand = 64
	// A file is closed after lease, so an idle node holds none. A body that is
	// still in demand earns another.
	lease = 10 * time.Second
	// budget bounds the bytes in all files, and with minBody their number.
	budget = 4 << 20
)

// Files holds the budget for anonymous files. Its zero value is ready.
type Files struct{ used atomic.Int64 }

// Demand follows the sends of one unchanging body. Its zero value is ready.
type Demand struct {
	second atomic.Int64 // in which sends were counted
	sends  atomic.Int32
	file   atomic.Pointer[os.File]
}

// lend counts a send, and returns the body's file if it has earned one.
func (f *Files) lend(d *Demand, body []byte) *os.File {
	if file := d.file.Load(); file != nil || len(body) < minBody {
		return file
	}
	if second := time.Now().Unix(); d.second.Swap(second) != second {
		d.sends.Store(0)
	}
	if d.sends.Add(1) != greatDemand {
		return nil
	}
	size := int64(len(body))
	var file *os.File
	if f.used.Add(size) <= budget {
		file = anonymousFile(body)
	}
	if file == nil {
		f.used.Add(-size)
		return nil
	}
	d.file.Store(file)
	time.AfterFunc(lease, func() {
		d.file.CompareAndSwap(file, nil)
		_ = file.Close()
		f.used.Add(-size)
	})
	return file
}
