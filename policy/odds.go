package policy

// odds learns whether a query across the zone is worth its cost.
type odds struct {
	hits float64 // the share of late queries that found a holder
	size float64 // of late objects, in bytes
}

// queryCost is a query across the zone, as the bytes that one hop could carry for the same energy.
const queryCost = 4000

func (o *odds) pay(hopsSaved int) bool {
	if o.hits*o.size*float64(hopsSaved) > queryCost {
		return true
	}
	o.hits += (1 - o.hits) / 256 // things change
	return false
}

func (o *odds) count(hit bool) {
	if o.hits -= o.hits / 16; hit {
		o.hits += 1.0 / 16
	}
}

func (o *odds) weigh(size int64) {
	if size >= 0 {
		o.size += (float64(size) - o.size) / 4
	}
}
