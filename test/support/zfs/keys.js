import { dataset, isReadOnly, parentOf, parseOptions, Refusal, settingsOf, tree } from './model.js';

/** The key as hex. `refuse` turns a reason into the calling command's Refusal. */
export function readKey(state, { format, location, isLoading }, input, refuse) {
  const file = state.keyFiles[location];
  if (location !== 'prompt' && !file)
    throw refuse('Failed to open key material file: No such file or directory');
  const bytes = location === 'prompt' ? input : Buffer.from(file, 'hex');
  if (bytes.length === 0) throw refuse('encryption failure');
  const line = bytes.toString('latin1').split(/[\n\0]/)[0];
  const side = (length, wanted) => (length < wanted ? 'short' : 'long');
  if (format === 'raw') {
    if (bytes.length !== 32) throw refuse(`Raw key too ${side(bytes.length, 32)} (expected 32).`);
    return bytes.toString('hex');
  }
  if (format === 'hex') {
    if (line.length !== 64) throw refuse(`Hex key too ${side(line.length, 64)} (expected 64).`);
    if (/[^0-9a-f]/i.test(line)) throw refuse('Invalid hex character detected.');
    return line.toLowerCase();
  }
  if (line.length < 8 && !isLoading) throw refuse('Passphrase too short (min 8).');
  return Buffer.from(line, 'latin1').toString('hex');
}

function rootKey(state, name, verb, refuse) {
  const { root, key } = dataset(state, name);
  if (!root) throw refuse(`'${name}' is not encrypted.`);
  if (root !== name) throw refuse(`Keys must be ${verb} for encryption root of '${name}' (${root}).`);
  return key;
}

export function loadKey(state, args, input) {
  const { options, operands } = parseOptions(args, 'L', 'n');
  const [name] = operands;
  const tally = (count) => (options.n ? `${count} / 1 key(s) successfully verified\n` : '');
  const refuse = (reason) => new Refusal(255, `Key load error: ${reason}`, tally(0));
  const key = rootKey(state, name, 'loaded', refuse);
  if (key.loaded && !options.n) throw refuse(`Key already loaded for '${name}'.`);
  const given = readKey(
    state,
    { ...key, location: options.L?.[0] ?? key.location, isLoading: true },
    input,
    refuse,
  );
  if (given !== key.hex) throw refuse(`Incorrect key provided for '${name}'.`);
  if (!options.n) key.loaded = true;
  return tally(1);
}

export function unloadKey(state, [name]) {
  const refuse = (reason) => new Refusal(255, `Key unload error: ${reason}`);
  const key = rootKey(state, name, 'unloaded', refuse);
  if (!key.loaded) throw refuse(`Key already unloaded for '${name}'.`);
  if (Object.values(state.datasets).some(({ root, mounted, isBusy }) => root === name && (mounted || isBusy)))
    throw refuse(`'${name}' is busy.`);
  key.loaded = false;
}

function moveToRoot(state, name, root) {
  const former = state.datasets[name].root;
  for (const below of tree(state, name))
    if (state.datasets[below].root === former) state.datasets[below].root = root;
}

export function changeKey(state, args, input) {
  const { options, operands } = parseOptions(args, 'o', 'il');
  const [name] = operands;
  const refuse = (reason) => new Refusal(255, `Key change error: ${reason}`);
  const entry = dataset(state, name, 2);
  const { keyformat, keylocation, ...others } = settingsOf(options.o);
  if (!entry.root) throw refuse('Dataset not encrypted.');
  if (entry.origin) throw refuse('Keys cannot be changed on clones.');
  if (Object.keys(others).length > 0)
    throw refuse('Only keyformat, keylocation and pbkdf2iters may be set with this command.');
  if (options.l) loadKey(state, [name], input);
  if (!state.datasets[entry.root].key.loaded) throw refuse('Key must be loaded.');
  if (options.i) {
    if (!parentOf(name)) throw refuse('Root dataset cannot inherit key.');
    delete entry.key;
    return moveToRoot(state, name, state.datasets[parentOf(name)].root);
  }
  if (!entry.key && !keyformat) throw refuse('Keyformat required for new encryption root.');
  const kind = {
    format: keyformat ?? entry.key.format,
    location: keylocation ?? entry.key?.location ?? 'prompt',
  };
  // Loading the old key reads all of the input.
  const hex = readKey(state, kind, options.l ? Buffer.alloc(0) : input, refuse);
  if (isReadOnly(state, name)) throw refuse('encryption failure');
  entry.key = { ...kind, hex, loaded: true };
  moveToRoot(state, name, name);
}
