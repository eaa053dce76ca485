package table

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"math"

	"github.com/andybalholm/brotli"
	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/encoding/thrift"
	"github.com/parquet-go/parquet-go/format"
	"github.com/pierrec/lz4/v4"

	"cacheadvisor/internal/ingest/unpack"
)

const (
	// maxPageBytes bounds what the library unpacks into memory at once. Writers aim for 1 MiB.
	maxPageBytes = 128 << 20
	// bytesPerListValue is about the memory that a value of a list takes while the list is
	// decoded, however small it is on disk. All of a list is in memory at once.
	bytesPerListValue = 96
	// bytesPerPageValue is the least memory that the library takes for each value of a page.
	bytesPerPageValue = 4
)

var errPageTooLarge = errors.New("a page of the Parquet file unpacks to more than the limit of 128 MiB")

// checkPages refuses a file that unpacks past the limit, before any of it is decoded.
// The library allocates whatever a page asks for, and the totals in the footer need
// not be true. So this reads each page's own header.
func checkPages(f *parquet.File, limit int64) error {
	var unpacked int64
	for _, group := range f.Metadata().RowGroups {
		if group.NumRows == 0 {
			continue // It is never read.
		}
		for _, column := range group.Columns {
			size, err := unpackedSize(f, &column.MetaData, group.NumRows)
			if err != nil {
				return err
			}
			unpacked += size
			if err := checkUnpacked("Parquet", f.Size(), unpacked, limit); err != nil {
				return err
			}
		}
	}
	return nil
}

// unpackedSize is the least that one column of a row group unpacks to.
func unpackedSize(file io.ReaderAt, column *format.ColumnMetaData, rows int64) (int64, error) {
	start := column.DataPageOffset
	if column.DictionaryPageOffset != 0 {
		start = column.DictionaryPageOffset
	}
	pages := bufio.NewReader(io.NewSectionReader(file, start, column.TotalCompressedSize))
	headers := thrift.NewDecoder(new(thrift.CompactProtocol).NewReader(pages))
	var bytes, values int64
	for {
		if _, err := pages.Peek(1); err != nil {
			listValues := values - rows
			return max(bytes, values, listValues*bytesPerListValue), nil
		}
		var header format.PageHeader
		if err := headers.Decode(&header); err != nil {
			return 0, damaged(err)
		}
		size := int64(max(header.UncompressedPageSize, header.CompressedPageSize))
		count := int64(max(header.DataPageHeader.V.NumValues, header.DataPageHeaderV2.V.NumValues, 0))
		entries := int64(header.DictionaryPageHeader.V.NumValues)
		if size > maxPageBytes || bytesPerPageValue*max(count, entries) > maxPageBytes {
			return 0, errPageTooLarge
		}
		bytes += max(size, 0)
		values += count
		if err := checkPage(io.LimitReader(pages, int64(header.CompressedPageSize)), &header, column.Codec); err != nil {
			return 0, err
		}
	}
}

// checkPage reads a page to its end, and checks that it unpacks to no more than it claims.
// The library does not: it grows its buffer for as long as a page goes on, and for ever
// if an LZ4 page is damaged.
func checkPage(page io.Reader, header *format.PageHeader, codec format.CompressionCodec) error {
	// In a page of version 2, the levels come first and are never compressed.
	v2 := &header.DataPageHeaderV2.V
	levels := int64(v2.DefinitionLevelsByteLength) + int64(v2.RepetitionLevelsByteLength)
	if _, err := io.CopyN(io.Discard, page, levels); err != nil {
		return damaged(err)
	}
	if !v2.IsCompressed.Valid || v2.IsCompressed.V {
		claimed := max(int64(header.UncompressedPageSize), 1)
		size, err := measureUnpacked(page, codec, claimed)
		if err != nil {
			return damaged(err)
		}
		if size > claimed {
			return damaged(errors.New("a page unpacks to more than it claims"))
		}
	}
	_, err := io.Copy(io.Discard, page)
	return damaged(err)
}

// measureUnpacked returns the size that compressed data unpacks to. If that is more
// than limit, it returns an error or any larger size, without unpacking it all.
func measureUnpacked(data io.Reader, codec format.CompressionCodec, limit int64) (int64, error) {
	switch codec {
	case format.Gzip, format.Zstd:
		content, err := unpack.Reader(data, limit)
		if err != nil {
			return 0, err
		}
		defer content.Close()
		return io.Copy(io.Discard, content)
	case format.Brotli:
		return io.Copy(io.Discard, io.LimitReader(brotli.NewReader(data), limit+1))
	case format.Snappy:
		// A block starts with its size, which the decoder holds it to.
		size, err := binary.ReadUvarint(bufio.NewReader(data))
		return int64(min(size, math.MaxInt64)), ignoreEOF(err)
	case format.Lz4Raw:
		block, err := io.ReadAll(data)
		if err != nil {
			return 0, err
		}
		size, err := lz4.UncompressBlock(block, make([]byte, limit))
		return int64(size), err
	}
	return 0, nil
}
