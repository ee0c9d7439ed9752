"""The transformers Trainer fits a sparse classifier on a small frozen BERT made from a config."""

import math
import tempfile

import torch
import transformers

import torchscope

torch.manual_seed(0)
config = transformers.BertConfig(
    vocab_size=12,
    hidden_size=64,
    num_hidden_layers=1,
    num_attention_heads=2,
    intermediate_size=64,
    num_labels=3,
    initializer_range=0.1,
    hidden_dropout_prob=0.0,
)
model = transformers.BertForSequenceClassification(config)
model.bert.requires_grad_(False)

# The class of a text is given by its first token.
tokens = torch.randint(12, (500, 6))
labels = tokens[:, 0] % 3
data = [{"input_ids": row, "labels": label} for row, label in zip(tokens, labels, strict=True)]

batch, accumulated = 32, 2
optimizer = torchscope.SpliceOptimizer(
    model.classifier,
    sparsity=10,
    unit="column",
    weight_decay=1e-3,
    steps_per_epoch=math.ceil(len(data) / batch / accumulated),
)
with tempfile.TemporaryDirectory() as folder:
    arguments = transformers.TrainingArguments(
        folder,
        per_device_train_batch_size=batch,
        gradient_accumulation_steps=accumulated,
        num_train_epochs=6,
        save_strategy="no",
        report_to=[],
        dataloader_pin_memory=False,
    )
    trainer = transformers.Trainer(
        model, arguments, train_dataset=data, optimizers=(optimizer, None)
    )
    trainer.train()
    accuracy = (trainer.predict(data).predictions.argmax(1) == labels.numpy()).mean()

print(f"accuracy {accuracy:.2f} from the neurons {optimizer.support.tolist()}")
