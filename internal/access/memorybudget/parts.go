package memorybudget

import (
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// maxNesting is well beyond the deepest filter. What lies below it is counted as densely as could be.
const maxNesting = 64

// countParts returns how many messages and elements of lists an encoded message holds. Each takes far more
// memory decoded than the two bytes that it may take here. It leaves what is malformed to the decoder.
func countParts(data []byte, message protoreflect.MessageDescriptor, nesting int) (parts int64) {
	if nesting > maxNesting {
		return int64(len(data) / 2)
	}
	for fields := message.Fields(); len(data) > 0; {
		number, kind, size := protowire.ConsumeField(data)
		if size < 0 {
			break
		}
		switch field := fields.ByNumber(number); {
		case field == nil || kind != protowire.BytesType:
		case field.Message() != nil:
			_, _, tagSize := protowire.ConsumeTag(data)
			inner, _ := protowire.ConsumeBytes(data[tagSize:])
			parts += 1 + countParts(inner, field.Message(), nesting+1)
		case field.IsList():
			parts++
		}
		data = data[size:]
	}
	return parts
}
