// The only code that touches pcsclite, run as a child process by pcsc-process.ts, which says why.
import { createRequire } from 'node:module';
import { promisify } from 'node:util';
import { forbidDebugger } from '../common/debugger.js';
import { hasCode, messageOf } from '../common/errors.js';
import { forbidCoreDumps } from '../common/native.js';
import type { HelperReply, HelperRequest } from './pcsc-messages.js';

type Callback<T> = (error: Error | null | undefined, result: T) => void;

interface NativeReader {
  once(event: '_end', listener: () => void): void;
  get_status(callback: Callback<number>): void;
  _connect(shareMode: number, protocols: number, callback: Callback<number>): void;
  _transmit(command: Buffer, limit: number, protocol: number, callback: Callback<Buffer>): void;
  _disconnect(disposition: number, callback: Callback<undefined>): void;
}

/** The addon itself. Its JavaScript wrapper never says that the list of readers is complete, or empty. */
interface Addon {
  PCSCLite: new () => { start(callback: Callback<Buffer>): void };
  CardReader: new (name: string) => NativeReader;
}

const SHARE_EXCLUSIVE = 1;
const PROTOCOLS_T0_T1 = 3;
const RESET_CARD = 1;
const STATE_PRESENT = 0x20;
const STATE_MUTE = 0x200;
const MAX_RESPONSE_BYTES = 65_538;

/** The addon's destructors can crash or hang, so nothing of its may be collected. */
const retained: object[] = [];
let held: { reader: NativeReader; protocol: number } | undefined;

function retain<T extends object>(object: T): T {
  retained.push(object);
  return object;
}

function loadAddon(): Addon {
  const require = createRequire(import.meta.url);
  // The wrapper makes the addon's classes event emitters, which the addon relies on.
  require('pcsclite');
  return require('pcsclite/build/Release/pcsclite.node') as Addon;
}

/** The addon calls back outside Node's callback scope, where a promise would not continue until the next event. */
function native<T>(begin: (callback: Callback<T>) => void): Promise<T> {
  return promisify((done: (error: Error | null, result: T) => void) =>
    begin((error, result) => setImmediate(done, error ?? null, result)),
  )();
}

function stateOf(reader: NativeReader): Promise<number> {
  return native((done) => {
    // A reader that is unplugged just now ends without a status.
    reader.once('_end', () => done(null, 0));
    reader.get_status(done);
  });
}

async function list(addon: Addon): Promise<string[]> {
  const names = await native<Buffer>((done) => retain(new addon.PCSCLite()).start(done));
  const occupied = [];
  for (const name of names.toString().split('\0').filter(Boolean)) {
    const state = await stateOf(retain(new addon.CardReader(name)));
    if (state & STATE_PRESENT && !(state & STATE_MUTE)) occupied.push(name);
  }
  return occupied;
}

async function perform(addon: Addon, request: HelperRequest): Promise<HelperReply> {
  if (request.call === 'list') return { readers: await list(addon) };
  if (request.call === 'connect') {
    const reader = retain(new addon.CardReader(request.reader));
    const protocol = await native<number>((done) => reader._connect(SHARE_EXCLUSIVE, PROTOCOLS_T0_T1, done));
    held = { reader, protocol };
    return {};
  }
  if (!held) throw new Error('no card is connected');
  const { reader, protocol } = held;
  if (request.call === 'disconnect') {
    held = undefined;
    await native<undefined>((done) => reader._disconnect(RESET_CARD, done));
    return {};
  }
  const { command } = request;
  const reply = await native<Buffer>((done) => reader._transmit(command, MAX_RESPONSE_BYTES, protocol, done));
  return { reply };
}

async function answer(request: HelperRequest): Promise<HelperReply> {
  let addon: Addon | undefined;
  try {
    addon = loadAddon();
    return await perform(addon, request);
  } catch (error) {
    return { error: messageOf(error), unloadable: !addon };
  }
}

/** An orderly exit would wait for the addon's threads. pcscd resets the card of a client that dies. */
const quit = () => process.kill(process.pid, 'SIGKILL');

// PINs and shared secrets pass through here.
void forbidDebugger();
// Whether to run without the addon is the parent's decision.
try {
  forbidCoreDumps();
} catch (error) {
  if (!hasCode(error, 'NativeAddonMissing', 'SystemCall')) throw error;
}

process.on('disconnect', quit);
process.on('message', (request: HelperRequest) => {
  void answer(request).then((reply) => process.send?.(reply));
});
