"""Fine-tune a pretrained text model on partly wrong labels, and print the likeliest mistakes.

It uses Hugging Face's stock Trainer: `pip install ".[text]"`. The default model, all-MiniLM-L6-v2,
is a download of 90 MB. The sentences are generated, and so are the errors in their labels.
"""

import argparse
import itertools
import random
import tempfile
from typing import Any

import torch
import transformers

from torch_robust_newton.nn import RobustCrossEntropyLoss

TOPICS = {
    "food": "pizza soup bread cheese pasta salad rice curry cake noodles steak pancakes",
    "sport": "tennis football rugby golf cricket hockey boxing cycling rowing skiing judo baseball",
    "weather": "rain snow fog thunder frost hail drizzle sunshine storms wind lightning sleet",
    "music": "jazz opera guitars pianos drums violins choirs reggae songs trumpets blues melodies",
}
OPENINGS = "We talked about", "She wrote about", "He knows a lot about", "I keep thinking of"
ENDINGS = "today.", "last week.", "at work.", "all evening."


def labelled_sentences(share: float) -> tuple[list[str], list[int], list[int]]:
    """The texts, their true labels, and labels of which this `share` are wrong."""
    texts, truth = [], []
    for label, words in enumerate(TOPICS.values()):
        for parts in itertools.product(OPENINGS, words.split(), ENDINGS):
            texts.append(" ".join(parts))
            truth.append(label)
    shifts = [random.randrange(1, len(TOPICS)) * (random.random() < share) for _ in truth]
    return texts, truth, [(label + shift) % len(TOPICS) for label, shift in zip(truth, shifts)]


def fine_tune(name: str, texts: list[str], labels: list[int], lr: float) -> RobustCrossEntropyLoss:
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(
        name, num_labels=len(TOPICS)
    )
    # The Trainer hands a loss nothing but the labels, so each label carries its row's index.
    rows = [tokenizer(text) | {"labels": [labels[row], row]} for row, text in enumerate(texts)]
    criterion = RobustCrossEntropyLoss(reduction="sum")

    def loss(outputs: Any, labels: torch.Tensor, num_items_in_batch: Any = None) -> torch.Tensor:
        total = criterion(outputs.logits, labels[:, 0], index=labels[:, 1])
        # Under accumulation the Trainer counts the cells of all batches, and a row has two.
        return total / (len(labels) if num_items_in_batch is None else num_items_in_batch / 2)

    with tempfile.TemporaryDirectory() as folder:
        options = transformers.TrainingArguments(
            folder,
            learning_rate=lr,
            num_train_epochs=4,
            per_device_train_batch_size=32,
            save_strategy="no",
            dataloader_pin_memory=torch.cuda.is_available(),
        )
        transformers.Trainer(
            model, options, train_dataset=rows, processing_class=tokenizer, compute_loss_func=loss
        ).train()
    return criterion


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--lr", type=float, default=1e-4)
    args = parser.parse_args()
    transformers.set_seed(0)
    texts, truth, labels = labelled_sentences(share=0.2)
    suspects = fine_tune(args.model, texts, labels, args.lr).suspects()

    names = list(TOPICS)
    for row, expected in zip(suspects["row"][:10], suspects["expected"]):
        print(f"{texts[row]:45} labelled {names[labels[row]]:8} likelier {names[expected]}")
    wrong = {row for row, label in enumerate(labels) if label != truth[row]}
    found = wrong.intersection(suspects["row"][: len(wrong)])
    print(f"{len(found)} of the top {len(wrong)} suspects have a wrong label.")


if __name__ == "__main__":
    main()
