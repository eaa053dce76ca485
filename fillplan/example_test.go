package fillplan_test

import (
	"fmt"

	"cacheadvisor/fillplan"
)

// This is the case that the package's comment walks through.
func ExampleMake() {
	const gb = 1e9
	items := []fillplan.Item{
		{Key: 'A', Group: 1, Size: 6 * gb, Demand: 2.0 * 6 * gb},
		{Key: 'B', Group: 2, Size: 6 * gb, Demand: 2.1 * 6 * gb},
		{Key: 'C', Group: 3, Size: 4 * gb, Demand: 1.5 * 4 * gb},
	}
	plan := fillplan.Make(items, fillplan.Site{
		Capacity:   10 * gb,
		Appliances: []fillplan.Appliance{{ID: "paris-1", Capacity: 10 * gb}},
		Held:       []fillplan.Copy{{Item: 0, Appliance: 0}},
		FillPrice:  0.2,
	})
	for _, fill := range plan.Lists[0] {
		fmt.Printf("hold %c\n", rune(items[fill.Item].Key))
	}
	fmt.Println("B is not worth a fill:", plan.Verdicts[1] == fillplan.NotWorthFill)
	fmt.Println("GB to fill:", plan.FillBytes/gb)
	// Output:
	// hold A
	// hold C
	// B is not worth a fill: true
	// GB to fill: 4
}
