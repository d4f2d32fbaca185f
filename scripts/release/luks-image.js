// A LUKS2 image that compresses to little more than its key slots.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

/** A slot is 4,000 times its key and does not compress, so this takes the shortest key. */
export async function formatSmallImage({ run }, image, passphraseFile) {
  const cipher = '--cipher=aes-cbc-essiv:sha256 --key-size=128';
  const layout = '--luks2-keyslots-size=512k --offset=2048';
  const kdf = '--pbkdf=pbkdf2 --pbkdf-force-iterations=1000';
  await run(`truncate --size=2M ${image}`);
  await run(
    `cryptsetup luksFormat -q --type=luks2 ${cipher} ${layout} ${kdf} --key-file=${passphraseFile} ${image}`,
  );
}

/** cryptsetup fills the room for further slots with noise. */
export async function clearUnusedSlots({ folder, run }, image) {
  const { config, keyslots } = JSON.parse(await run(`cryptsetup luksDump --dump-json-metadata ${image}`));
  const bytes = readFileSync(join(folder, image));
  const cleared = Buffer.alloc(bytes.length);
  const bothHeaders = { offset: 0, size: 2 * (Number(config.json_size) + 4096) };
  for (const { offset, size } of [bothHeaders, ...Object.values(keyslots).map(({ area }) => area)])
    bytes.copy(cleared, Number(offset), Number(offset), Number(offset) + Number(size));
  writeFileSync(join(folder, image), cleared);
}
