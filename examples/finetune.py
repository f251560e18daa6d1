"""Fine-tune a text model on partly wrong labels: the likeliest mistakes, and the test error.

It uses Hugging Face's stock Trainer: `pip install ".[text]"`. The default model, all-MiniLM-L6-v2,
is a download of 90 MB. The sentences are generated, and so are the errors in their labels.
"""

import argparse
import itertools
import random
import tempfile
from typing import Any

import torch
import torch.nn.functional as F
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
# The test sentences are about other words than those in training.
TRAIN, TEST = slice(8), slice(8, None)


def labelled_sentences(share: float, part: slice = TRAIN) -> tuple[list[str], list[int], list[int]]:
    """The texts, their true labels, and labels of which this `share` are wrong."""
    texts, truth = [], []
    for label, words in enumerate(TOPICS.values()):
        for parts in itertools.product(OPENINGS, words.split()[part], ENDINGS):
            texts.append(" ".join(parts))
            truth.append(label)
    shifts = [random.randrange(1, len(TOPICS)) * (random.random() < share) for _ in truth]
    return texts, truth, [(label + shift) % len(TOPICS) for label, shift in zip(truth, shifts)]


def fine_tune(
    args: argparse.Namespace, texts: list[str], labels: list[int], total_loss: Any
) -> float:
    """The test error after training on `total_loss(logits, labels, index=rows)`."""
    transformers.set_seed(0)
    tokenizer = transformers.AutoTokenizer.from_pretrained(args.model)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(
        args.model, num_labels=len(TOPICS)
    )
    # The Trainer hands a loss nothing but the labels, so each label carries its row's index.
    rows = [tokenizer(text) | {"labels": [labels[row], row]} for row, text in enumerate(texts)]

    def loss(outputs: Any, labels: torch.Tensor, num_items_in_batch: Any = None) -> torch.Tensor:
        total = total_loss(outputs.logits, labels[:, 0], index=labels[:, 1])
        # Under accumulation the Trainer counts the cells of all batches, and a row has two.
        return total / (len(labels) if num_items_in_batch is None else num_items_in_batch / 2)

    with tempfile.TemporaryDirectory() as folder:
        options = transformers.TrainingArguments(
            folder,
            learning_rate=args.lr,
            num_train_epochs=args.epochs,
            per_device_train_batch_size=32,
            save_strategy="no",
            dataloader_pin_memory=torch.cuda.is_available(),
        )
        transformers.Trainer(
            model, options, train_dataset=rows, processing_class=tokenizer, compute_loss_func=loss
        ).train()
    questions, answers, _ = labelled_sentences(0, TEST)
    with torch.no_grad():
        tokens = tokenizer(questions, padding=True, return_tensors="pt").to(model.device)
        guesses = model.eval()(**tokens).logits.argmax(dim=1).cpu()
    return float((guesses != torch.tensor(answers)).float().mean())


def torch_loss(logits: torch.Tensor, labels: torch.Tensor, index: torch.Tensor) -> torch.Tensor:
    return F.cross_entropy(logits, labels, reduction="sum")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--lr", type=float, default=1e-4)
    parser.add_argument("--epochs", type=int, default=12)
    args = parser.parse_args()
    transformers.set_seed(0)
    texts, truth, labels = labelled_sentences(share=0.2)
    criterion = RobustCrossEntropyLoss(reduction="sum")
    ours, plain = (fine_tune(args, texts, labels, loss) for loss in (criterion, torch_loss))

    names, suspects = list(TOPICS), criterion.suspects()
    for row, expected in zip(suspects["row"][:10], suspects["expected"]):
        print(f"{texts[row]:45} labelled {names[labels[row]]:8} likelier {names[expected]}")
    wrong = {row for row, label in enumerate(labels) if label != truth[row]}
    found = wrong.intersection(suspects["row"][: len(wrong)])
    print(f"{len(found)} of the top {len(wrong)} suspects have a wrong label.")
    print(f"Test error: {ours:.1%} with RobustCrossEntropyLoss, {plain:.1%} with torch's loss.")


if __name__ == "__main__":
    main()
