package test

import (
	"flag"
	"fmt"
	"runtime"
	"testing"
)

// These tests mostly wait for time-outs and back-offs, so more of them run at
// once than there are cores. -parallel still decides if it is given.
func TestMain(m *testing.M) {
	flag.Set("test.parallel", fmt.Sprint(min(3*runtime.GOMAXPROCS(0), 12)))
	m.Run()
}
