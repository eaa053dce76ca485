package testenv

import (
	"fmt"
	"math/rand/v2"
	"net"
	"testing"
)

// Ports come from below the range that the kernel hands out, so that no
// outgoing connection takes one while its program is down.
const (
	firstPort = 10000
	portCount = 22000
)

// FreeAddress returns a loopback address that no other test gets while this one
// runs, even in another process: it holds the UDP port of that number as a lock.
func FreeAddress(t testing.TB) string {
	t.Helper()
	for range 100 {
		address := fmt.Sprintf("127.0.0.1:%d", firstPort+rand.N(portCount))
		lock, err := net.ListenPacket("udp", address)
		if err != nil {
			continue
		}
		t.Cleanup(func() { lock.Close() })
		if listener, err := net.Listen("tcp", address); err == nil && listener.Close() == nil {
			return address
		}
	}
	t.Fatal("no free port on 127.0.0.1")
	return ""
}
