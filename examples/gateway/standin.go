package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"
)

// startStandIn serves chat completions and responses on loopback, in place of a
// model. It repeats what it is told, and counts a token for each word. A real
// gateway does not need this file.
func startStandIn() *httptest.Server {
	mux := http.NewServeMux()
	mux.HandleFunc("POST /v1/chat/completions", standIn(complete))
	mux.HandleFunc("POST /v1/responses", standIn(respond))
	return httptest.NewServer(mux)
}

type object = map[string]any

// exchange is a request of either API, and what the stand-in says to it.
type exchange struct {
	Model    string `json:"model"`
	Input    string `json:"input"`
	Messages []struct {
		Content string `json:"content"`
	} `json:"messages"`
	MaxTokens           int  `json:"max_tokens"`
	MaxCompletionTokens int  `json:"max_completion_tokens"`
	MaxOutputTokens     int  `json:"max_output_tokens"`
	Stream              bool `json:"stream"`
	StreamOptions       struct {
		IncludeUsage bool `json:"include_usage"`
	} `json:"stream_options"`

	prompt []string
	words  []string
	cut    bool // the words reached the maximum
}

func standIn(answer func(http.ResponseWriter, *http.Request, *exchange)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		var e exchange
		if err := json.NewDecoder(r.Body).Decode(&e); err != nil {
			w.WriteHeader(http.StatusBadRequest)
			_ = json.NewEncoder(w).Encode(object{"error": object{
				"message": "The stand-in needs a string as a message's content, or as input.", "code": "invalid_type",
			}})
			return
		}
		e.prompt = strings.Fields(e.Input)
		for _, message := range e.Messages {
			e.prompt = append(e.prompt, strings.Fields(message.Content)...)
		}
		e.words = append([]string{"You", "said:"}, e.prompt...)
		if limit := cmp.Or(e.MaxOutputTokens, e.MaxCompletionTokens, e.MaxTokens); limit > 0 && limit < len(e.words) {
			e.words = e.words[:limit]
			e.cut = true
		}
		if e.Stream {
			w.Header().Set("Content-Type", "text/event-stream")
		}
		answer(w, r, &e)
	}
}

func (e *exchange) usage(inputName, outputName string) object {
	return object{inputName: len(e.prompt), outputName: len(e.words), "total_tokens": len(e.prompt) + len(e.words)}
}

// speak gives the words to send one by one, and reports whether the client stayed.
func (e *exchange) speak(r *http.Request, send func(text string)) bool {
	send(e.words[0])
	for _, word := range e.words[1:] {
		select {
		case <-r.Context().Done():
			return false
		case <-time.After(50 * time.Millisecond): // as a model takes its time
		}
		send(" " + word)
	}
	return true
}

func sendData(w http.ResponseWriter, value object) {
	data, _ := json.Marshal(value)
	_, _ = fmt.Fprintf(w, "data: %s\n\n", data)
	_ = http.NewResponseController(w).Flush()
}

func complete(w http.ResponseWriter, r *http.Request, e *exchange) {
	finish := "stop"
	if e.cut {
		finish = "length"
	}
	usage := e.usage("prompt_tokens", "completion_tokens")
	answer := object{"id": "chatcmpl-stand-in", "created": time.Now().Unix(), "model": e.Model}

	if !e.Stream {
		message := object{"role": "assistant", "content": strings.Join(e.words, " ")}
		answer["object"] = "chat.completion"
		answer["choices"] = []object{{"index": 0, "message": message, "finish_reason": finish}}
		answer["usage"] = usage
		_ = json.NewEncoder(w).Encode(answer)
		return
	}

	answer["object"] = "chat.completion.chunk"
	send := func(choices ...object) {
		answer["choices"] = append([]object{}, choices...) // a list, even if empty
		sendData(w, answer)
	}
	send(object{"index": 0, "delta": object{"role": "assistant"}})
	if !e.speak(r, func(text string) { send(object{"index": 0, "delta": object{"content": text}}) }) {
		return
	}
	send(object{"index": 0, "delta": object{}, "finish_reason": finish})
	if e.StreamOptions.IncludeUsage {
		answer["usage"] = usage
		send()
	}
	_, _ = fmt.Fprint(w, "data: [DONE]\n\n")
}

func respond(w http.ResponseWriter, r *http.Request, e *exchange) {
	status := "completed"
	if e.cut {
		status = "incomplete"
	}
	part := object{"type": "output_text", "text": strings.Join(e.words, " "), "annotations": []object{}}
	item := object{"type": "message", "id": "msg_stand-in", "role": "assistant", "status": status, "content": []object{part}}
	response := object{
		"id": "resp_stand-in", "object": "response", "created_at": time.Now().Unix(), "model": e.Model,
		"status": status, "output": []object{item}, "usage": e.usage("input_tokens", "output_tokens"),
	}
	if !e.Stream {
		_ = json.NewEncoder(w).Encode(response)
		return
	}

	send := func(eventType string, event object) {
		event["type"] = "response." + eventType
		_, _ = fmt.Fprintf(w, "event: %s\n", event["type"])
		sendData(w, event)
	}
	send("created", object{"response": object{"id": response["id"], "status": "in_progress", "output": []object{}}})
	if !e.speak(r, func(text string) { send("output_text.delta", object{"item_id": item["id"], "delta": text}) }) {
		return
	}
	send("output_item.done", object{"item": item})
	send(status, object{"response": response})
}
