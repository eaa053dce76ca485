package harness

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"
)

// A File is one file of a title.
type File struct {
	TitleID, Path string
	Content       []byte
}

// Title makes up files at /ID/0.m4s, /ID/1.m4s and so on. Their bytes depend
// on nothing but the path and the encoding's name.
func Title(id, encoding string, count, size int) []File {
	files := make([]File, count)
	for i := range files {
		f := File{TitleID: id, Path: fmt.Sprintf("/%s/%d.m4s", id, i), Content: make([]byte, size)}
		_, _ = rand.NewChaCha8(sha256.Sum256([]byte(encoding + f.Path))).Read(f.Content) // never fails
		files[i] = f
	}
	return files
}

// SegmentsCSV lists files for 'advisor import segments'.
func SegmentsCSV(files []File) string {
	var csv strings.Builder
	csv.WriteString("title_id,path,size_bytes,sha256\n")
	for _, f := range files {
		fmt.Fprintf(&csv, "%s,%s,%d,%x\n", f.TitleID, f.Path, len(f.Content), sha256.Sum256(f.Content))
	}
	return csv.String()
}

// A Fault may answer a request in the origin's place, and reports whether it did.
type Fault func(w http.ResponseWriter, r *http.Request, content []byte) (answered bool)

// An Origin serves files from memory, with ranges.
type Origin struct {
	URL string

	mu       sync.Mutex
	files    map[string][]byte
	requests map[string]int
	fault    Fault
}

// NewOrigin serves files until the test ends.
func NewOrigin(t testing.TB, files []File) *Origin {
	o := &Origin{files: map[string][]byte{}, requests: map[string]int{}}
	o.Put(files)
	server := httptest.NewServer(http.HandlerFunc(o.serve))
	t.Cleanup(func() {
		server.CloseClientConnections() // or Close would wait for a stalled answer
		server.Close()
	})
	o.URL = server.URL
	return o
}

// Put adds files or replaces them.
func (o *Origin) Put(files []File) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, f := range files {
		o.files[f.Path] = f.Content
	}
}

// Misbehave passes every later request to fault first. Nil ends that.
func (o *Origin) Misbehave(fault Fault) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.fault = fault
}

// Requests counts the requests so far for paths that start with prefix.
func (o *Origin) Requests(prefix string) (count int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for path, n := range o.requests {
		if strings.HasPrefix(path, prefix) {
			count += n
		}
	}
	return count
}

func (o *Origin) serve(w http.ResponseWriter, r *http.Request) {
	o.mu.Lock()
	o.requests[r.URL.Path]++
	content, found := o.files[r.URL.Path]
	fault := o.fault
	o.mu.Unlock()
	switch {
	case fault != nil && fault(w, r, content):
	case found:
		w.Header().Set("ETag", fmt.Sprintf(`"%.8x"`, sha256.Sum256(content)))
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(content))
	default:
		http.NotFound(w, r)
	}
}
