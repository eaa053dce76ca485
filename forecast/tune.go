package forecast

import (
	"fmt"
	"os"
	"strconv"
)

func tune(name string, v float64) float64 {
	if s := os.Getenv("T_" + name); s != "" {
		v, _ = strconv.ParseFloat(s, 64)
	}
	return v
}

func debug(m *model, t *table) {
	if os.Getenv("T_DEBUG") != "" {
		fmt.Fprintf(os.Stderr, "until %d groups %d rows %d trees %d caution %v\n", m.until, len(t.groups), len(t.shares), len(m.trees), m.caution)
		if os.Getenv("T_DEBUG") == "2" {
			for _, w := range m.mix {
				fmt.Fprintf(os.Stderr, "  %.3f\n", w[:m.parts()])
			}
		}
	}
}
