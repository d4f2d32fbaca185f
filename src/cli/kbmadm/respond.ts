import { findHolderKeys } from '../../agent/recovery/holder.js';
import { PasteScanner } from '../../agent/recovery/paste.js';
import { type KeyAgreement, sameEcKey } from '../../common/crypto/ec.js';
import { KbmError } from '../../common/errors.js';
import { readInput } from '../../common/files.js';
import { decodeText } from '../../common/text.js';
import { armor, dearmor } from '../../ebox/armor.js';
import { type Box, parseBox } from '../../ebox/box.js';
import { createResponse, type OpenedChallenge, openChallenge, parseChallenge } from '../../ebox/challenge.js';
import { printTable, tell } from '../shared/output.js';
import { confirm } from '../shared/prompt.js';
import { type GlobalFlags, holderContext } from './context.js';
import { readHolderKey } from './holder-keys.js';
import { InputLines } from './input-lines.js';
import { codeFormatter } from './verification.js';

interface RespondFlags extends GlobalFlags {
  challenge: string | undefined;
  key: string | undefined;
  words: string | undefined;
  yes: boolean | undefined;
}

const OLD_AFTER_MS = 24 * 3_600_000;

async function readPaste(): Promise<Buffer> {
  tell('Paste the challenge:');
  const [input, scanner] = [new InputLines(), new PasteScanner()];
  try {
    for (let line = await input.next(); line !== undefined; line = await input.next()) {
      const [pasted] = scanner.addLine(line);
      if (pasted?.kind === 'message') return await input.skipRestOfPaste().then(() => pasted.bytes);
      if (pasted) tell('A piece of that challenge is missing or changed. Paste all of it again:');
    }
    throw new KbmError('DamagedChallenge', 'no whole challenge was pasted');
  } finally {
    input.close();
  }
}

/** An operator may well send every holder the whole screen, with all the challenges on it. */
async function readChallenges(path: string | undefined): Promise<Box[]> {
  if ((path ?? '-') === '-' && process.stdin.isTTY) return [parseChallenge(await readPaste())];
  const input = await readInput(path ?? '-');
  const boxes = new PasteScanner()
    .addLine(decodeText(input))
    .flatMap((pasted) => (pasted.kind === 'message' ? parseBox(pasted.bytes) : []));
  const challenges = boxes.filter(({ address }) => address);
  // The strict reader takes the binary form too, and otherwise says what is wrong.
  return challenges.length > 0 ? challenges : [parseChallenge(dearmor(input, 'challenge'))];
}

async function pairWithKey(
  challenges: Box[],
  flags: RespondFlags,
): Promise<{ sealed: Box; key: KeyAgreement }> {
  const wanted = challenges.flatMap(({ address, recipient }) =>
    address ? { ...address, key: recipient } : [],
  );
  const keys =
    flags.key === undefined
      ? await findHolderKeys(await holderContext(flags), wanted)
      : [await readHolderKey(flags.key)];
  for (const key of keys) {
    const sealed = challenges.find(({ recipient }) => sameEcKey(recipient, key.publicKey));
    if (sealed) return { sealed, key };
  }
  const actual = flags.key === undefined ? 'which is not here' : `and ${flags.key} is another holder's key`;
  throw new KbmError(
    'NotAHolder',
    `the challenge is for card ${wanted.map(({ guid }) => guid).join(' or ')}, ${actual}`,
    {
      hint: 'Each holder has a challenge of their own. Ask the operator for yours.',
    },
  );
}

function describeTime(time: Date | undefined): string {
  if (!time) return 'not given';
  return `${time.toUTCString()}${Math.abs(Date.now() - time.getTime()) > OLD_AFTER_MS ? ', which is not today' : ''}`;
}

function describe({ hostname, createdAt, description }: OpenedChallenge): string[][] {
  return [
    ['  Host', hostname ?? 'not given'],
    ['  Time', describeTime(createdAt)],
    ['  Purpose', description ?? 'not given'],
  ];
}

export async function respond(flags: RespondFlags): Promise<void> {
  const showCode = await codeFormatter(flags.words);
  const { sealed, key } = await pairWithKey(await readChallenges(flags.challenge), flags);
  const challenge = await openChallenge(sealed, key);
  tell('Somebody asks for your share of a disk key. The challenge says:');
  printTable(
    [
      ...describe(challenge),
      ['  Verification code', challenge.verification ? showCode(challenge.verification) : 'not given'],
    ],
    tell,
  );
  tell('Anybody who has the disk can make a challenge. Call the operator, and have them read you the code.');
  await confirm('Is the code the same, and should this node be opened?', flags.yes);
  process.stdout.write(armor(await createResponse(challenge, key), 'response'));
  tell('Send the response to the operator. Only their running recovery can read it.');
}
