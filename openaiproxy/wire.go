package openaiproxy

// chunk is what the proxy reads of one event of a stream.
type chunk struct {
	Choices []choice `json:"choices"`
	Usage   usage    `json:"usage"`
	Error   any      `json:"error"`
}

// usage has floats, because some upstreams write 12.0 for 12.
type usage struct {
	Prompt     float64 `json:"prompt_tokens"`
	Completion float64 `json:"completion_tokens"`
	Total      float64 `json:"total_tokens"`
}

// maxUsage is more than any one answer can have used.
const maxUsage = 1e12

// total returns 0 if the usage is absent or cannot be true.
func (u usage) total() int64 {
	total := u.Total
	if total == 0 {
		total = u.Prompt + u.Completion
	}
	if total < 0 || total > maxUsage {
		return 0
	}
	return int64(total)
}

// choice has its output in one of its first three fields.
type choice struct {
	Message      message `json:"message"` // of a plain chat completion
	Delta        message `json:"delta"`   // of a streamed one
	Text         string  `json:"text"`    // of a completion
	FinishReason string  `json:"finish_reason"`
}

type message struct {
	Content      any      `json:"content"` // a string, or a list of parts
	Refusal      string   `json:"refusal"`
	FunctionCall function `json:"function_call"`
	ToolCalls    []struct {
		Function function `json:"function"`
	} `json:"tool_calls"`

	// Upstreams that show a model's reasoning use either name, or both.
	Reasoning        string `json:"reasoning"`
	ReasoningContent string `json:"reasoning_content"`
}

type function struct {
	Name      string `json:"name"`
	Arguments string `json:"arguments"`
}

func (f function) size() int { return len(f.Name) + len(f.Arguments) }

func (m *message) size() int64 {
	size := len(m.Refusal) + m.FunctionCall.size()
	size += max(len(m.Reasoning), len(m.ReasoningContent))
	for _, call := range m.ToolCalls {
		size += call.Function.size()
	}
	return int64(size) + textSize(m.Content)
}

// estimateOutput rounds down, but counts any text as at least one token. That is
// close to exact for a stream that has one token in each event.
func estimateOutput(choices []choice) (tokens int64) {
	for _, c := range choices {
		if size := c.Message.size() + c.Delta.size() + int64(len(c.Text)); size > 0 {
			tokens += max(1, size/bytesPerToken)
		}
	}
	return tokens
}
