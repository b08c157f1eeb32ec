package detect

import (
	"cmp"
	"slices"
)

const (
	// maxRuns is enough to follow the busiest few networks of a crowd.
	maxRuns = 5

	// maxPause is the longest silence within steady use. A client that is
	// silent for longer may only be waiting for its next poll, and the wait to
	// find out would make an alert late.
	maxPause = 4 * minute
)

// run is one network's present run of requests. It is dropped once the network
// has been silent for linger.
type run struct {
	network     uint16
	since, seen int64 // its first and its latest request
	traffic           // faded to the profile's now

	// tolerated says that the network arrived new on a key that often changes
	// network, and passes for usual while it keeps to the key's habits.
	tolerated bool
}

// outlasts reports whether r was there when other came, and went on afterwards.
func (r *run) outlasts(other *run) bool {
	wasThere := r.since <= other.seen && r.since-other.since < overlap
	wentOn := r.seen-other.since >= overlap
	return r.network != other.network && wasThere && wentOn
}

// extend adds later requests from the same network.
func (r *run) extend(next run) {
	// A tolerated network is judged by when it arrived, so it keeps that time.
	if paused := next.since-r.seen > maxPause; paused && !r.tolerated {
		r.since = next.since
	}
	r.since = min(r.since, next.since)
	r.seen = max(r.seen, next.seen)
	r.traffic = r.plus(next.traffic)
}

// runs follows the networks that are using a key right now, across flushes and
// nodes.
type runs []run

// add extends the run of a network, or begins one, if need be in place of the
// one with the least traffic.
func (list *runs) add(next run) {
	current := *list
	if i := slices.IndexFunc(current, func(r run) bool { return r.network == next.network }); i >= 0 {
		current[i].extend(next)
		return
	}
	if len(current) < maxRuns {
		*list = append(*list, next)
		return
	}
	lightest := slices.MinFunc(current, func(a, b run) int { return cmp.Compare(a.requests, b.requests) })
	current[slices.Index(current, lightest)] = next
}

// age keeps a share of each run's traffic, and ends the runs last seen before cutoff.
func (list *runs) age(share float64, cutoff int64) {
	*list = slices.DeleteFunc(*list, func(r run) bool { return r.seen < cutoff })
	for i := range *list {
		r := &(*list)[i]
		r.traffic = r.times(share)
	}
}

// accompanied reports whether another network went on beside r, or so many have
// come that none can be followed for long.
func (list runs) accompanied(r *run) bool {
	return len(list) == maxRuns || slices.ContainsFunc(list, func(other run) bool { return other.outlasts(r) })
}
