package rowfile

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func readAll(file io.Reader, options Options) ([]Cell, error) {
	reader, err := NewReader(file, options)
	var cells []Cell
	for err == nil {
		var record Record
		record, err = reader.Next()
		cells = append(cells, record.Cells...)
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return cells, err
}

var people = []Cell{
	{"007", "f", "name", NoTimestamp, "Zoë, \"Z\""},
	{"007", "f", "note", NoTimestamp, "two\nlines"},
	{"008", "f", "name", NoTimestamp, ` C:\new 5" `},
	{"009", "f", "note", NoTimestamp, "1.50"},
}

// peopleFiles holds the same table in each layout.
var peopleFiles = map[string]string{
	"rows": "id,f:name,f:note\n007,\"Zoë, \"\"Z\"\"\",\"two\nlines\"\n008, C:\\new 5\" ,\n009,,1.50\n",
	"cbt":  ",f,\n,name,note\n007,\"Zoë, \"\"Z\"\"\",\"two\nlines\"\n008, C:\\new 5\" ,\n009,,1.50\n",
	"cells": "row,family,qualifier,value\n007,f,name,\"Zoë, \"\"Z\"\"\"\n007,f,note,\"two\nlines\"\n" +
		"008,f,name, C:\\new 5\" \n009,f,note,1.50\n",
	"key last": "f:name,f:note,id\n\"Zoë, \"\"Z\"\"\",\"two\nlines\",007\n C:\\new 5\" ,,008\n,1.50,009\n",
	"json rows": `{"row":"007","f:name":"Zoë, \"Z\"","f:note":"two\nlines"}` + "\n" +
		`{"f:name":" C:\\new 5\" ","f:note":null,"row":"008"}` + "\n" + `{"row":"009","f:note":1.50}` + "\n",
}

func encodeAs(t *testing.T, charset encoding.Encoding) func(string) string {
	return func(text string) string {
		encoded, err := charset.NewEncoder().String(text)
		testutil.Must(t, err)
		return encoded
	}
}

func replacing(pairs ...string) func(string) string { return strings.NewReplacer(pairs...).Replace }

func prefixing(text string) func(string) string {
	return func(file string) string { return text + file }
}

func TestSavedFormsGiveTheSameTable(t *testing.T) {
	delimiting := func(delimiter string) func(string) string { return replacing("ë,", "ë,", ",", delimiter) }
	forms := map[string]struct {
		change  func(string) string
		options Options
		csvOnly bool
	}{
		"clean":                {change: prefixing("")},
		"byte-order mark":      {change: prefixing("\ufeff")},
		"UTF-16LE":             {change: encodeAs(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM))},
		"UTF-16BE, unmarked":   {change: encodeAs(t, unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM))},
		"UTF-32":               {change: encodeAs(t, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM))},
		"Windows code page":    {change: encodeAs(t, charmap.Windows1252), options: Options{Encoding: "windows-1252"}},
		"DOS code page":        {change: encodeAs(t, charmap.CodePage850), options: Options{Encoding: "cp850"}},
		"mark beats the flag":  {change: prefixing("\ufeff"), options: Options{Encoding: "latin1"}},
		"CRLF":                 {change: replacing("\n", "\r\n")},
		"CR":                   {change: replacing("\n", "\r")},
		"CRCRLF":               {change: replacing("\n", "\r\r\n")},
		"no final newline":     {change: func(file string) string { return strings.TrimSuffix(file, "\n") }},
		"Ctrl-Z":               {change: func(file string) string { return file + "\x1a" }},
		"blank lines":          {change: func(file string) string { return "\n \n" + file + "\n\n" }},
		"semicolons":           {change: delimiting(";"), csvOnly: true},
		"tabs":                 {change: delimiting("\t"), csvOnly: true},
		"declared delimiter":   {change: func(file string) string { return "sep=~\n" + delimiting("~")(file) }, csvOnly: true},
		"blank rows":           {change: replacing("\n009", "\n,,\n009"), csvOnly: true},
		"padded rows":          {change: replacing("two\n", "two\n", "\n", ",,\n"), csvOnly: true},
		"title":                {change: prefixing("Our people,,\n\n"), csvOnly: true},
		"title with a comma":   {change: prefixing("People, by id\n"), csvOnly: true},
		"title and semicolons": {change: func(file string) string { return "People, by id\n" + delimiting(";")(file) }, csvOnly: true},
		"spaces in the header": {change: replacing("f:name,", " f: name , ", ",name,note", ", name ,note ", "row,family,", " row , \"family\" ,"), csvOnly: true},
		"capitals": {
			change:  replacing("id,f:name,f:note", "ID,F:NAME,F:Note", ",f,\n,name", ",F,\n,NAME", "row,family", "Row,FAMILY", `"row"`, `"Row"`),
			options: Options{Known: map[string][]string{"f": {"name", "note"}}},
		},
		"gzip": {change: func(file string) string {
			var zipped bytes.Buffer
			writer := gzip.NewWriter(&zipped)
			_, err := writer.Write([]byte(file))
			testutil.Must(t, errors.Join(err, writer.Close()))
			return zipped.String()
		}},
	}
	for layout, file := range peopleFiles {
		for name, form := range forms {
			if form.csvOnly && strings.HasPrefix(layout, "json") {
				continue
			}
			got, err := readAll(iotest.OneByteReader(strings.NewReader(form.change(file))), form.options)
			if err != nil || !slices.Equal(got, people) {
				t.Errorf("%s, %s: got %#v, %v", layout, name, got, err)
			}
		}
		if got, err := readAll(strings.NewReader(file+"\ufeff"+file), Options{}); err != nil || !slices.Equal(got, slices.Concat(people, people)) {
			t.Errorf("%s, appended to itself: got %#v, %v", layout, got, err)
		}
	}
}

func TestOptionsSettleWhatIsAmbiguous(t *testing.T) {
	for _, test := range []struct {
		file string
		// The error without the option names the line and the flag.
		line    int
		flag    string
		options Options
		want    string
	}{
		{"id,f:a\n1,ok\n2,caf\xe9\n", 3, "--encoding", Options{Encoding: "windows-1252"}, `1 f:a "ok", 2 f:a "café"`},
		{"id,f:a\n1,\xff\n", 2, "--encoding binary", Options{Encoding: "binary"}, `1 f:a "\xff"`},
		{"id,a\n1,x\n", 1, "--family", Options{Family: "f"}, `1 f:a "x"`},
		{"id,url\n1,http://x\n2,http://y\n", 1, "--family", Options{Family: "f"}, `1 f:url "http://x", 2 f:url "http://y"`},
		{"id,f:a;f:b\n1,x;y\n", 1, "--delimiter", Options{Delimiter: ","}, `1 f:a;f:b "x;y"`},
		{"id~f:a\n1~x\n", 1, "--delimiter", Options{Delimiter: "~"}, `1 f:a "x"`},
		{"ID,f:Name\n1,x\n", 1, "--header-case", Options{HeaderCase: lowerCase}, `1 f:name "x"`},
		{"ID,f:Name\n1,x\n", 1, "--header-case", Options{HeaderCase: keepCase}, `1 f:Name "x"`},
		{"id,f:a,f:b\n1,x,y\n2,x\n", 3, "--ragged", Options{Ragged: true}, `1 f:a "x", 1 f:b "y", 2 f:a "x"`},
		{"id, f:a, f:b\n1, x, \"y, z\"\n", 2, "--spaces", Options{Spaces: trimSpaces}, `1 f:a "x", 1 f:b "y, z"`},
		{"id, f:a\n1, x\n", 2, "--spaces", Options{Spaces: keepSpaces}, `1 f:a " x"`},
		{strings.Repeat("preamble\n", 99) + "id,f:a\n1,x\n", 1, "--header-line", Options{HeaderLine: 100}, `1 f:a "x"`},
		{"Staff,March\nid,f:a\n1,x\n", 1, "--header-line", Options{HeaderLine: 2}, `1 f:a "x"`},
		{"f:a,f:b\nx,1\n", 1, "--key", Options{Key: "F:B"}, `1 f:a "x"`},
		{"a,id\nx,1\n", 1, "--key", Options{Key: "id", Family: "f"}, `1 f:a "x"`},
		{"id, f:a, f:b\n1,\"x,y\", z\n", 2, "--spaces", Options{Spaces: trimSpaces}, `1 f:a "x,y", 1 f:b "z"`},
		{`{"id":1e3,"f:a":{"b": [true]}}`, 1, "--key", Options{Key: "id"}, `1e3 f:a "{\"b\": [true]}"`},
	} {
		_, err := readAll(strings.NewReader(test.file), Options{})
		if at, ok := errors.AsType[*LineError](err); !ok || at.Line != test.line || !strings.Contains(err.Error(), test.flag) {
			t.Errorf("%q: got %v, want an error that names line %d and %s", test.file, err, test.line, test.flag)
		}
		cells, err := readAll(strings.NewReader(test.file), test.options)
		var got []string
		for _, c := range cells {
			got = append(got, fmt.Sprintf("%s %s:%s %q", c.Row, c.Family, c.Qualifier, c.Value))
		}
		if err != nil || strings.Join(got, ", ") != test.want {
			t.Errorf("%q with %+v: got %s, %v; want %s", test.file, test.options, got, err, test.want)
		}
	}
}

func TestFaultsNameTheirLine(t *testing.T) {
	const cells, object = "row,family,qualifier,timestamp,value,escaped\n", `{"row":"r","family":"f","qualifier":"q",`
	for file, want := range map[string]string{
		"id,f:a\n1,x\n2,\"open\n3,y\n":                "line 3: a quote opens here",
		"id,f:a\n1,x\n2,\"a\"b\n":                     "line 3: a quoted field is followed",
		"id,f:a\n1,x\n\n2,x,y\n":                      "line 4: field 3",
		"id,f:a,,f:b\n1,x,lost,y\n":                   "line 2: field 3",
		"id,f:a\n1,x\n,y\n":                           "line 3: the row key is empty",
		"id,f:a,f:a\n1,x,y\n":                         "line 1: column \"f:a\" appears twice",
		"id\n1\n":                                     "line 1: there is no header",
		",bad name\n,a\n1,x\n":                        "line 1: \"bad name\" cannot name a column family",
		"id,f:a\n" + strings.Repeat("k", 4097) + ",x": "line 2: the row key has 4097 bytes",
		"\xff\xfei\x00d\x00\n\x00\x00\xd8x\x00":       "line 2: the text is not valid UTF-16LE",
		"PK\x03\x04":                                  "the file is a workbook",
		cells + "r,f,q,1.70000E+15,v,\n":              "line 2: timestamp \"1.70000E+15\" has lost its digits",
		cells + "r,f,q,2024-01-02 03:04:05,v,\n":      "line 2: timestamp \"2024-01-02 03:04:05\" is neither",
		cells + "r,f,q,-1,v,\n":                       "line 2: timestamp \"-1\" is neither",
		cells + "r,f,q,0,a,b\n":                       "line 2: column escaped holds \"b\"",
		cells + `r,f,q,0,\x4,yes`:                     "line 2: the record is marked as escaped",
		"family,qualifier,value\n":                    "line 1: a file of cells needs a column named row",
		"row,family,qualifier,value,ttl\n":            "line 1: column \"ttl\" is none of",
		object + `"value":"\ud800"}`:                  "line 1: \"value\" holds something that is not Unicode",
		object + `"value":"a","value":"b"}`:           "line 1: the object has two values",
		object + `"value":null}`:                      "line 1: the object has no value",
		object + `"value_base64":"!"}`:                "line 1: value_base64: illegal base64",
		object + `"value":"a"}` + "\n" + object:       "line 2: the JSON object does not end",
		object + `"value":"a"}{}`:                     "line 1: the JSON object is followed",
		`[{"row":"r"}]`:                               "does not start a JSON object",
		`{"row":"r","f:a":1,"f:a":2}`:                 "line 1: the object has two values",
	} {
		if _, err := readAll(strings.NewReader(file), Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.80q: got %v, want %s", file, err, want)
		}
	}
}

func TestTimestamps(t *testing.T) {
	got, err := readAll(strings.NewReader(",f,,\n,a,b,c\nr,x@5000,me@example.org,7\n"), Options{ValueTimestamps: true})
	want := []Cell{{"r", "f", "a", 5000, "x"}, {"r", "f", "b", NoTimestamp, "me@example.org"}, {"r", "f", "c", NoTimestamp, "7"}}
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("got %#v, %v", got, err)
	}
	for _, text := range []string{"1970-01-01 01:00:01.5+01:00", " 1500000", "1500000.0"} {
		if micros, err := ParseTimestamp(text); err != nil || micros != 1_500_000 {
			t.Errorf("%s: got %d, %v", text, micros, err)
		}
	}
}

func FuzzReader(f *testing.F) {
	for _, file := range peopleFiles {
		f.Add(file, false)
		f.Add("title\n"+file, true)
	}
	f.Fuzz(func(t *testing.T, file string, lenient bool) {
		options := Options{}
		if lenient {
			options = Options{Family: "f", Ragged: true, HeaderCase: keepCase, Spaces: trimSpaces, Encoding: "binary"}
		}
		cells, err := readAll(strings.NewReader(file), options)
		if err != nil && !isSafe(strings.ReplaceAll(err.Error(), ";", "")) {
			t.Errorf("the error %q is not safe to print", err)
		}
		roundTrip(t, cells)
	})
}
