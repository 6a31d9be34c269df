// Publishes one audit event with franz-go: publish BROKERS TRAIL
package main

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"log"
	"os"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

func main() {
	id := rand.Text()
	event, err := json.Marshal(map[string]any{
		"id":         id,
		"timeStamp":  time.Now(),
		"agentID":    map[string]string{"id": "go"},
		"actionData": map[string]string{"action": "transfer"},
		"secure":     map[string]string{"account": "XX00 0000 0000"},
	})
	if err != nil {
		log.Fatal(err)
	}

	// The client is idempotent, and waits for all replicas, by default.
	client, err := kgo.NewClient(kgo.SeedBrokers(strings.Split(os.Args[1], ",")...))
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	// With the id as its key, a repeat reaches the same partition and counts as a duplicate.
	record := &kgo.Record{Topic: "audit.raw." + os.Args[2], Key: []byte(id), Value: event}
	if err := client.ProduceSync(ctx, record).FirstErr(); err != nil {
		log.Fatal(err)
	}
}
