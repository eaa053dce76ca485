package table

import (
	"fmt"
	"math"
	"math/big"
	"strconv"
	"time"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/format"
)

const (
	julianDayOf1970 = 2440588
	secondsPerDay   = 24 * 60 * 60
	// maxScale is the most digits that a decimal of 256 bits has.
	maxScale = 76
)

// textOf returns the function that spells a value of a Parquet type as a CSV export would.
func textOf(t parquet.Type) func(parquet.Value) string {
	var logical format.LogicalTypeValue
	if l := t.LogicalType(); l != nil {
		logical = l.Value
	}
	switch l := logical.(type) {
	case *format.DateType:
		return func(v parquet.Value) string {
			return time.Unix(integer(v)*secondsPerDay, 0).UTC().Format(time.DateOnly)
		}
	case *format.TimeType:
		return func(v parquet.Value) string { return sinceEpoch(integer(v), l.Unit).Format(time.TimeOnly) }
	case *format.TimestampType:
		layout := time.RFC3339Nano
		if !l.IsAdjustedToUTC {
			layout = "2006-01-02T15:04:05.999999999" // with no zone, so that --timezone applies
		}
		return func(v parquet.Value) string { return sinceEpoch(integer(v), l.Unit).Format(layout) }
	case *format.DecimalType:
		scale := min(max(int(l.Scale), 0), maxScale)
		return func(v parquet.Value) string { return decimalText(v, scale) }
	case *format.IntType:
		if !l.IsSigned {
			return unsignedText
		}
	case *format.UUIDType:
		return func(v parquet.Value) string {
			b := v.ByteArray()
			return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
		}
	}
	return physicalText
}

func physicalText(v parquet.Value) string {
	switch v.Kind() {
	case parquet.Float:
		return floatText(float64(v.Float()), 32)
	case parquet.Double:
		return floatText(v.Double(), 64)
	case parquet.Int96: // This is how Hive and Spark write a timestamp.
		words := v.Int96()
		days := int64(words[2]) - julianDayOf1970
		nanoseconds := int64(words[1])<<32 | int64(words[0])
		return time.Unix(days*secondsPerDay, nanoseconds).UTC().Format(time.RFC3339Nano)
	}
	return trim(v.String())
}

// floatText returns no text for NaN, which is how pandas and NumPy mark a missing number.
func floatText(n float64, bits int) string {
	if math.IsNaN(n) {
		return ""
	}
	return strconv.FormatFloat(n, 'f', -1, bits)
}

func unsignedText(v parquet.Value) string {
	if v.Kind() == parquet.Int32 {
		return strconv.FormatUint(uint64(v.Uint32()), 10)
	}
	return strconv.FormatUint(v.Uint64(), 10)
}

func integer(v parquet.Value) int64 {
	if v.Kind() == parquet.Int32 {
		return int64(v.Int32())
	}
	return v.Int64()
}

func sinceEpoch(n int64, unit format.TimeUnit) time.Time {
	switch unit.Value.(type) {
	case *format.MilliSeconds:
		return time.UnixMilli(n).UTC()
	case *format.MicroSeconds:
		return time.UnixMicro(n).UTC()
	}
	return time.Unix(0, n).UTC()
}

// decimalText spells a decimal, which is stored as a whole number of 10^-scale.
func decimalText(v parquet.Value, scale int) string {
	units := new(big.Int)
	if v.Kind() == parquet.Int32 || v.Kind() == parquet.Int64 {
		units.SetInt64(integer(v))
	} else {
		bytes := v.ByteArray() // big-endian, in two's complement
		units.SetBytes(bytes)
		if len(bytes) > 0 && bytes[0] >= 0x80 {
			units.Sub(units, new(big.Int).Lsh(big.NewInt(1), uint(8*len(bytes))))
		}
	}
	unitsInOne := new(big.Int).Exp(big.NewInt(10), big.NewInt(int64(scale)), nil)
	return new(big.Rat).SetFrac(units, unitsInOne).FloatString(scale)
}
