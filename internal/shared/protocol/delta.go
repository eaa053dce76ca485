package protocol

import (
	"math/bits"

	"github.com/klauspost/compress/zstd"
)

// PlanDelta names, in the headers of RFC 3229, a plan that is compressed with
// Zstandard and has the client's last plan as its dictionary. The encoding knows
// nothing of a plan's fields, so any may be added.
const PlanDelta = "zstd-dictionary"

// EncodeDelta returns what turns known into wanted.
func EncodeDelta(known, wanted []byte) ([]byte, error) {
	// The window must reach from the end of the new text to the start of the old.
	window := min(max(1<<bits.Len(uint(len(known)+len(wanted))), zstd.MinWindowSize), zstd.MaxWindowSize)
	encoder, err := zstd.NewWriter(nil, zstd.WithEncoderDictRaw(0, known), zstd.WithWindowSize(window),
		zstd.WithEncoderLevel(zstd.SpeedBetterCompression), zstd.WithEncoderConcurrency(1))
	if err != nil {
		return nil, err
	}
	defer encoder.Close()
	return encoder.EncodeAll(wanted, nil), nil
}

// applyDelta undoes EncodeDelta. A checksum in the delta exposes the wrong known text.
func applyDelta(known, delta []byte) ([]byte, error) {
	decoder, err := zstd.NewReader(nil, zstd.WithDecoderDictRaw(0, known), zstd.WithDecoderConcurrency(1))
	if err != nil {
		return nil, err
	}
	defer decoder.Close()
	return decoder.DecodeAll(delta, nil)
}
