// Package recent has a map of bounded size, for what viewers can make an appliance remember.
package recent

// Map holds at most twice its Limit, and forgets first what was put longest ago.
// It is not safe for concurrent use.
type Map[K comparable, V any] struct {
	Limit      int
	young, old map[K]V
}

// Get returns the value that was last put for a key.
func (m *Map[K, V]) Get(key K) (V, bool) {
	if value, ok := m.young[key]; ok {
		return value, true
	}
	value, ok := m.old[key]
	return value, ok
}

// Put sets a key's value.
func (m *Map[K, V]) Put(key K, value V) {
	if m.young == nil || len(m.young) >= m.Limit {
		m.old = m.young
		m.young = map[K]V{}
	}
	m.young[key] = value
}

// Empty reports whether nothing has been put.
func (m *Map[K, V]) Empty() bool { return m.young == nil }
