package image

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
)

// suffixes are those of the compressions that readDecompressed knows.
var suffixes = []string{"", ".xz", ".zst", ".gz"}

func readDecompressed(file string) ([]byte, error) {
	data, err := os.ReadFile(file)
	if err != nil {
		return nil, err
	}
	var r io.Reader
	switch filepath.Ext(file) {
	case ".xz":
		r, err = xz.NewReader(bytes.NewReader(data))
	case ".gz":
		r, err = gzip.NewReader(bytes.NewReader(data))
	case ".zst":
		// With one goroutine the decoder holds nothing that needs closing.
		r, err = zstd.NewReader(bytes.NewReader(data), zstd.WithDecoderConcurrency(1))
	default:
		return data, nil
	}
	if err == nil {
		data, err = io.ReadAll(r)
	}
	if err != nil {
		return nil, fmt.Errorf("decompress %s: %w", file, err)
	}
	return data, nil
}

// Compressions lists the values of Options.Compress.
var Compressions = []string{"auto", "zstd", "xz", "gzip", "none"}

// chooseCompression prefers zstd, which is small and the quickest to unpack,
// unless the kernel's configuration is at hand and lacks it, as before Linux 5.9.
func chooseCompression(root, moduleDir string) string {
	for _, file := range []string{filepath.Join(root, "boot", "config-"+filepath.Base(moduleDir)), filepath.Join(moduleDir, "config")} {
		if config, err := os.ReadFile(file); err == nil && !bytes.Contains(config, []byte("CONFIG_RD_ZSTD=y")) {
			return "gzip"
		}
	}
	return "zstd"
}

func compress(method string, data []byte) ([]byte, error) {
	var (
		out bytes.Buffer
		w   io.WriteCloser
		err error
	)
	switch method {
	case "none":
		return data, nil
	case "zstd":
		w, err = zstd.NewWriter(&out, zstd.WithEncoderLevel(zstd.SpeedBestCompression), zstd.WithEncoderConcurrency(1))
	case "xz":
		w, err = xz.WriterConfig{CheckSum: xz.CRC32}.NewWriter(&out) // the only check that Linux knows
	case "gzip":
		w, err = gzip.NewWriterLevel(&out, gzip.BestCompression)
	default:
		err = fmt.Errorf("unknown compression %q", method)
	}
	if err != nil {
		return nil, err
	}
	if _, err := w.Write(data); err != nil {
		return nil, err
	}
	err = w.Close()
	return out.Bytes(), err
}
