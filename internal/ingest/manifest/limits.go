package manifest

import "fmt"

// The limits of one import. A three-hour film in one-second segments, with
// thirty renditions in both HLS and DASH, makes 648,000 references.
const (
	maxManifestBytes  = 32 << 20
	maxTotalBytes     = 512 << 20 // of all manifests
	maxManifests      = 2_000
	maxStreams        = 2_000
	maxReferences     = 1_000_000
	maxReferenceBytes = 256 << 20 // of all URLs, once templates and variables are expanded
	maxLineBytes      = 1 << 20
	maxBandwidth      = 1 << 40 // bits per second
	maxXMLDepth       = 64
	maxXMLElements    = 2_000_000
)

var (
	errTooManyReferences = fmt.Errorf("more than %d segments in one import: import episodes one by one, and check durations and repeat counts", maxReferences)
	errTooManyStreams    = fmt.Errorf("more than %d renditions in one import", maxStreams)
	errLineTooLong       = fmt.Errorf("a line or URL is longer than %d MiB", maxLineBytes>>20)
)

// budget counts what an import has used. A few bytes of template can stand for
// billions of URLs, so the size of the input bounds nothing.
type budget struct {
	manifests, manifestBytes   int
	references, referenceBytes int
}

func (b *budget) addManifest(size int) error {
	b.manifests++
	b.manifestBytes += size
	switch {
	case size > maxManifestBytes:
		return fmt.Errorf("larger than %d MiB, the limit for a manifest", maxManifestBytes>>20)
	case b.manifests > maxManifests:
		return fmt.Errorf("more than %d manifests in one import", maxManifests)
	case b.manifestBytes > maxTotalBytes:
		return fmt.Errorf("more than %d MiB of manifests in one import", maxTotalBytes>>20)
	}
	return nil
}

func (b *budget) addReference(size int) error {
	if err := b.allows(1); err != nil {
		return err
	}
	b.references++
	b.referenceBytes += size
	if b.referenceBytes > maxReferenceBytes {
		return fmt.Errorf("more than %d MiB of URLs in one import", maxReferenceBytes>>20)
	}
	return nil
}

// allows refuses a number of references before any is made.
func (b *budget) allows(references uint64) error {
	if references > uint64(maxReferences-b.references) {
		return errTooManyReferences
	}
	return nil
}
