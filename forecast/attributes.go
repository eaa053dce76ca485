package forecast

import (
	"cmp"
	"maps"
	"slices"
)

// attributes numbers the attribute values that at least two titles share. A value
// that only one title has says nothing that its own history does not.
type attributes struct {
	values   [][]int32 // for each title
	columnOf []int     // for each value
	columns  int
}

func newAttributes(titles []Title) *attributes {
	type value struct{ column, text string }
	holders := map[value][]int{}
	for i, t := range titles {
		for column, texts := range t.Attributes {
			for _, text := range texts {
				list := holders[value{column, text}]
				repeated := len(list) > 0 && list[len(list)-1] == i
				if text != "" && !repeated {
					holders[value{column, text}] = append(list, i)
				}
			}
		}
	}
	maps.DeleteFunc(holders, func(_ value, list []int) bool { return len(list) < 2 })
	sorted := slices.SortedFunc(maps.Keys(holders), func(a, b value) int {
		return cmp.Or(cmp.Compare(a.column, b.column), cmp.Compare(a.text, b.text))
	})
	a := &attributes{values: make([][]int32, len(titles))}
	for id, v := range sorted {
		if id == 0 || v.column != sorted[id-1].column {
			a.columns++
		}
		a.columnOf = append(a.columnOf, a.columns-1)
		for _, t := range holders[v] {
			a.values[t] = append(a.values[t], int32(id))
		}
	}
	return a
}

// sharedAmong keeps only the values that at least two of the given titles share.
func (a *attributes) sharedAmong(titles titleSet) *attributes {
	holders := make([]int, len(a.columnOf))
	for t := range titles.all() {
		for _, value := range a.values[t] {
			holders[value]++
		}
	}
	kept := &attributes{values: make([][]int32, len(a.values)), columnOf: a.columnOf, columns: a.columns}
	for t, values := range a.values {
		kept.values[t] = slices.DeleteFunc(slices.Clone(values), func(value int32) bool { return holders[value] < 2 })
	}
	return kept
}
