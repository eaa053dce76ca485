// Package recent has a map of bounded size. It is for keys that viewers choose, such as
// paths and addresses, of which there could be any number.
package recent

// Map keeps at least the last Limit keys that were put, and at most twice as many. When the
// young half is full, it replaces the old half. A Map is not safe for concurrent use.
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
