package rowfile

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const (
	bufferSize = 256 << 10
	// maxRecordBytes has room for the largest cell with every byte escaped.
	maxRecordBytes = 384 << 20
	// A sample is enough lines to hold a title, a header and some records.
	sampleLines = 64
	sampleBytes = 1 << 20

	byteOrderMark = "\ufeff"
	// endOfFile is the Ctrl-Z with which some Windows programs end a file.
	endOfFile = "\x1a"
)

// charset is how a file's bytes become text.
type charset struct {
	name string
	// encoding is nil if the bytes are taken as they are.
	encoding encoding.Encoding
}

var (
	utf8Charset   = charset{name: "UTF-8"}
	binaryCharset = charset{name: "binary"}
	utf16LE       = charset{"UTF-16LE", unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)}
	utf16BE       = charset{"UTF-16BE", unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)}

	// UTF-32's little-endian mark starts with that of UTF-16, so it comes first.
	marks = []struct {
		mark    string
		charset charset
	}{
		{"\xff\xfe\x00\x00", charset{"UTF-32LE", utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)}},
		{"\x00\x00\xfe\xff", charset{"UTF-32BE", utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)}},
		{"\xff\xfe", utf16LE},
		{"\xfe\xff", utf16BE},
		{byteOrderMark, utf8Charset},
	}
)

// chooseCharset goes by the byte-order mark, then by the name given, then by where the zeros are.
func chooseCharset(start []byte, name string) (charset, error) {
	named, err := charsetNamed(name)
	if err != nil || named.name == binaryCharset.name {
		return named, err
	}
	for _, known := range marks {
		if bytes.HasPrefix(start, []byte(known.mark)) {
			return known.charset, nil
		}
	}
	var zeros [2]int
	for i, b := range start {
		if b == 0 {
			zeros[i%2]++
		}
	}
	// Delimiters and line ends are ASCII, so UTF-16 text has many zeros, and nearly all on one side.
	switch many := len(start) / 16; {
	case name != "":
		return named, nil
	case zeros[1] > many && zeros[1] > 8*zeros[0]:
		return utf16LE, nil
	case zeros[0] > many && zeros[0] > 8*zeros[1]:
		return utf16BE, nil
	default:
		return utf8Charset, nil
	}
}

func charsetNamed(name string) (charset, error) {
	if name == binaryCharset.name {
		return binaryCharset, nil
	}
	found, err := htmlindex.Get(name)
	if err != nil {
		// The web's list lacks the DOS code pages.
		found, err = ianaindex.IANA.Encoding(name)
	}
	switch {
	case name == "" || found == unicode.UTF8:
		return utf8Charset, nil
	case err != nil || found == nil:
		return charset{}, fmt.Errorf("--encoding %q is unknown; examples are utf-8, utf-16le, windows-1252, cp850, shift_jis and binary", name)
	default:
		return charset{name, found}, nil
	}
}

// line is a line of text without its ending.
type line struct {
	number int
	text   string
	// bareCR says that it ended with a carriage return alone.
	bareCR bool
}

// isEmpty reports whether a sample is the whole of a file that has only blank lines.
func isEmpty(sample []line) bool {
	return len(sample) < sampleLines && !slices.ContainsFunc(sample, func(l line) bool { return !isBlank(l.text) })
}

// textFile reads a file as lines of UTF-8, whatever its encoding and line endings.
type textFile struct {
	in      *bufio.Reader
	charset charset
	number  int
	// ahead holds the lines that sample has read and next has not returned.
	ahead  []line
	buffer []byte
}

func openText(file io.Reader, encodingName string) (*textFile, error) {
	in := bufio.NewReaderSize(file, bufferSize)
	start, err := peek(in)
	if err == nil && bytes.HasPrefix(start, []byte("\x1f\x8b")) {
		var unzipped io.Reader
		if unzipped, err = gzip.NewReader(in); err == nil {
			in = bufio.NewReaderSize(unzipped, bufferSize)
			start, err = peek(in)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("read the file: %w", err)
	}
	if bytes.HasPrefix(start, []byte("PK\x03\x04")) || bytes.HasPrefix(start, []byte("\xd0\xcf\x11\xe0")) {
		return nil, errors.New("the file is a workbook or an archive, not text; save the sheet as CSV")
	}
	text := &textFile{in: in}
	if text.charset, err = chooseCharset(start, encodingName); err != nil {
		return nil, err
	}
	if text.charset.encoding != nil {
		text.in = bufio.NewReaderSize(text.charset.encoding.NewDecoder().Reader(in), bufferSize)
	}
	return text, nil
}

func peek(in *bufio.Reader) ([]byte, error) {
	const enough = 512
	start, err := in.Peek(enough)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return start, err
}

// sample returns the lines up to the header's, if that is known, and some more. It leaves them to be read.
func (t *textFile) sample(headerLine int) ([]line, error) {
	for size := 0; len(t.ahead)-headerLine < sampleLines && size < sampleBytes; {
		next, err := t.readLine()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		}
		t.ahead, size = append(t.ahead, next), size+len(next.text)
	}
	return t.ahead, nil
}

// next returns the next line, or io.EOF.
func (t *textFile) next() (line, error) {
	if len(t.ahead) == 0 {
		return t.readLine()
	}
	next := t.ahead[0]
	t.ahead = t.ahead[1:]
	return next, nil
}

func (t *textFile) readLine() (line, error) {
	next := line{number: t.number + 1}
	ending, err := t.fill()
	if errors.Is(err, io.EOF) {
		if t.buffer = bytes.TrimSuffix(t.buffer, []byte(endOfFile)); len(t.buffer) == 0 {
			return line{}, io.EOF
		}
	} else if err != nil {
		return line{}, &LineError{next.number, err}
	}
	// Files that were joined together have a mark at the start of each.
	next.text, next.bareCR = strings.TrimLeft(string(t.buffer), byteOrderMark), ending == "\r"
	t.number++
	return next, t.checkEncoding(next)
}

// fill reads one line into the buffer, and returns how it ended.
func (t *textFile) fill() (ending string, err error) {
	for t.buffer = t.buffer[:0]; len(t.buffer) <= maxRecordBytes; {
		if _, err := t.in.Peek(1); err != nil {
			return "", err
		}
		// Neither peeking at what is buffered nor discarding it can fail.
		buffered, _ := t.in.Peek(t.in.Buffered())
		end := bytes.IndexAny(buffered, "\r\n")
		if end < 0 {
			end = len(buffered)
		}
		t.buffer = append(t.buffer, buffered[:end]...)
		if _, err := t.in.Discard(end); err != nil {
			return "", err
		}
		if end < len(buffered) {
			return t.takeEnding()
		}
	}
	return "", fmt.Errorf("the line is longer than %d MiB", maxRecordBytes>>20)
}

// takeEnding also takes CR CR LF, which comes of converting a Windows file for Windows again.
func (t *textFile) takeEnding() (string, error) {
	next, err := t.in.Peek(len("\r\r\n"))
	if err != nil && !errors.Is(err, io.EOF) {
		return "", err
	}
	ending := "\r"
	for _, longer := range []string{"\n", "\r\n", "\r\r\n"} {
		if bytes.HasPrefix(next, []byte(longer)) {
			ending = longer
		}
	}
	_, err = t.in.Discard(len(ending))
	return ending, err
}

func (t *textFile) checkEncoding(l line) error {
	switch {
	case t.charset.name == binaryCharset.name:
		return nil
	case t.charset.encoding != nil:
		// Decoders put the replacement character for what they cannot read.
		if strings.ContainsRune(l.text, utf8.RuneError) {
			return errorAt(l.number, "the text is not valid %s; name the file's encoding with --encoding", t.charset.name)
		}
		return nil
	case utf8.ValidString(l.text):
		return nil
	}
	valid := 0
	for {
		r, size := utf8.DecodeRuneInString(l.text[valid:])
		if r == utf8.RuneError && size == 1 {
			break
		}
		valid += size
	}
	return errorAt(l.number, "byte 0x%02x in %.30q is not UTF-8; name the file's encoding, such as --encoding windows-1252, or keep its bytes with --encoding binary",
		l.text[valid], l.text[max(valid-15, 0):])
}
