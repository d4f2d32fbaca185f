// LUKS images that can be saved, compared and put back.
import { createHash } from 'node:crypto';
import { runCommand } from '../../src/volume/runner.js';
import { imageFile, restoreImage, saveImage } from '../support/luks.js';

/** Both copies of the larger header, and four key slots. The checks refuse a slot that lies further in. */
export const SAVED_BYTES = 1536 * 1024;

const scratch = Buffer.alloc(SAVED_BYTES);

const digestOf = (bytes) => createHash('sha1').update(bytes).digest('hex');
export const contentsOf = (bytes) => ({ bytes, digest: digestOf(bytes) });

export function luksImages(count) {
  const paths = Array.from({ length: count }, () => imageFile());
  const known = new Map(paths.map((path) => [path, contentsOf(saveImage(path, SAVED_BYTES))]));
  const answers = new Map();

  /** Reads the file each time. Only the hashing is spared when the bytes are the same. */
  function read(path) {
    const bytes = saveImage(path, SAVED_BYTES, scratch);
    if (!bytes.equals(known.get(path).bytes)) known.set(path, contentsOf(Buffer.from(bytes)));
    return known.get(path);
  }

  function write(path, contents) {
    if (read(path).digest !== contents.digest) restoreImage(path, contents.bytes);
    known.set(path, contents);
  }
  /** The one command that names no image. */
  let version;

  return {
    paths,
    read,
    write,
    forgetAnswers: () => answers.clear(),

    /** The real program runs once for each command on the same bytes. A repeat gets the same result and bytes. */
    async run(command) {
      const path = paths.find((each) => command.args.includes(each));
      if (command.args[0] === '--version') return (version ??= runCommand(command));
      const args = command.args.filter((arg) => arg !== path);
      const question = JSON.stringify([
        read(path).digest,
        command.program,
        args,
        command.input?.toString('hex'),
        command.piped?.toString('hex'),
      ]);
      if (!answers.has(question))
        answers.set(question, { result: await runCommand(command), left: read(path) });
      const { result, left } = answers.get(question);
      write(path, left);
      return result;
    },
  };
}
