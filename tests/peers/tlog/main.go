// Checks a tlog-proof with Go's own transparency-log packages: tlog PUBLIC_KEY < PROOF
package main

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"os"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	head, signed, _ := strings.Cut(string(must(io.ReadAll(os.Stdin))), "\n\n")
	checkpoint := must(note.Open([]byte(signed), note.VerifierList(must(note.NewVerifier(os.Args[1])))))
	stated := strings.Split(checkpoint.Text, "\n")

	lines := strings.Split(head, "\n")
	var extra struct{ Record []byte }
	must(0, json.Unmarshal(must(base64.StdEncoding.DecodeString(strings.TrimPrefix(lines[1], "extra "))), &extra))
	index := must(strconv.ParseInt(strings.TrimPrefix(lines[2], "index "), 10, 64))
	var path tlog.RecordProof
	for _, line := range lines[3:] {
		path = append(path, must(tlog.ParseHash(line)))
	}

	size, root := must(strconv.ParseInt(stated[1], 10, 64)), must(tlog.ParseHash(stated[2]))
	must(0, tlog.CheckRecord(path, size, root, index, tlog.RecordHash(extra.Record)))
	fmt.Println(lines[0], stated[0], index, size)
}
